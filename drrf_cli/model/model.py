"""The fitted model: plain arrays and a schema. Using it refits nothing."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drrf_cli.arrays import Array, chunks
from drrf_cli.columns.schema import POOLED_LEVELS, Encoding, Schema
from drrf_cli.effect.curve import Effect
from drrf_cli.findings import Finding, InputError
from drrf_cli.forest.bins import Bins
from drrf_cli.inference.bands import LargestError, normal_critical
from drrf_cli.inference.training import Diagnostic, NoTraining, Training
from drrf_cli.overlap.regions import BLANK, NUMERIC, Condition, Overlap, Region
from drrf_cli.specification import Specification
from drrf_cli.studies.estimand import Estimand
from drrf_cli.workers.threads import Workers

CHUNK = 2048  # Rows in a task: enough to repay its start, few enough to stay in the cache.
MAX_LOOKUP = 2**22  # Combinations of codes, up to which repeated ones are found by counting.
BAND_DRAWS = 2000  # More would steady a uniform band's width, which moves by about 1%.
LOOKUP_SLOTS = 64  # For each row. Counting over more would cost more than it saves.
LEVEL_DRAWS = 64  # That stand for a new level. Each level's weight is then right to 1%.
THREADED_CHUNKS = 4  # Starting threads costs more than this many chunks do.


@dataclass
class Source:
    """What a fit was given beside its specification."""

    digest: str  # Of the values that it used.
    reading: dict[str, str]  # What the user said of the file, such as its decimal mark.
    callables: list[str]  # The names of parameters that no file can keep.


@dataclass(kw_only=True)
class Record:
    """How the fit was asked for, what it chose, and what it found."""

    version: str
    specification: Specification
    rows_used: int
    choices: dict[str, str]
    findings: list[Finding]
    diagnostics: list[Diagnostic]
    source: Source | None = None  # None before format 3.
    first_format: int = 4  # In which it was fitted. A model answers as its own release did.

    @property
    def seed(self) -> int:
        return self.specification.seed


def as_found(spec: Specification, schema: Schema, estimand: Estimand) -> Specification:
    """Return what was asked of a fit, with the columns as they were found."""
    categories = [target.name for target in schema.targets if target.levels]
    roles = ("outcome", "treatment", "cluster", "weights", "propensity", "counts")
    return replace(
        spec,
        targets=schema.target_names or None,
        controls=schema.controls or "none",
        exclude=None,
        categorical=[*categories, *schema.categorical] or None,
        baseline=schema.arms[0] if schema.arms else None,
        drop_missing=False,
        **{role: getattr(schema, role) for role in roles},
        **estimand.options,
    )


def point_effect(effect: Effect, codes: Array) -> Array:
    return effect.predict(codes)


def level_draws(target: Encoding, seed: int) -> Array:
    """Draw each level about as often as it occurs, in an order that is the target's own."""
    places = (np.random.default_rng(seed).permutation(LEVEL_DRAWS) + 0.5) / LEVEL_DRAWS
    return np.searchsorted(np.cumsum(target.level_shares)[:-1], places)


@dataclass
class Model:
    """Methods take targets × rows, and answer with contrasts × rows for each quantity."""

    schema: Schema
    estimand: Estimand
    record: Record
    bins: Bins
    effects: list[Effect]
    training: Training
    overlap: Overlap | None  # None in format 1.
    allowed: frozenset[str] = frozenset()  # Codes whose repairs are turned off. It is not saved.

    @property
    def is_slim(self) -> bool:
        return isinstance(self.training, NoTraining)

    def title(self, contrast: int) -> str:
        return self.estimand.title(self.schema, contrast)

    def specification(self) -> Specification:
        return as_found(self.record.specification, self.schema, self.estimand)

    def distinct_codes(self, targets: Array) -> tuple[Array, Array | slice]:
        """Find the distinct codes. With few targets the model is a step function, and most rows
        repeat."""
        codes, sizes = self.bins.encode(targets), self.bins.sizes
        if np.log2(sizes).sum() > np.log2(min(MAX_LOOKUP, LOOKUP_SLOTS * codes.shape[1] + 1)):
            return codes, slice(None)
        keys = np.zeros(codes.shape[1], np.intp)
        for column, size in zip(codes, sizes, strict=True):
            keys = keys * size + column
        present = np.bincount(keys) > 0
        example = np.empty(len(present), np.intp)
        example[keys] = np.arange(len(keys))
        return codes.take(example[present], axis=1), (np.cumsum(present) - 1)[keys]

    def evaluate(
        self, function: Callable[[Effect, Array], Any], targets: Array, jobs: int | None
    ) -> Array:
        codes, places = self.distinct_codes(targets)

        def run(part: slice) -> Array:
            block = np.ascontiguousarray(codes[:, part])
            return np.stack([function(effect, block) for effect in self.effects], axis=-2)

        parts = chunks(codes.shape[1], CHUNK) or [slice(0)]
        workers = Workers(jobs if len(parts) > THREADED_CHUNKS else 1)
        return np.concatenate(list(workers.map("", run, parts)), axis=-1)[..., places]

    def has_overlap(self, targets: Array) -> Array:
        if self.overlap is None:
            raise InputError(
                "This model is of format 1, which keeps no map of overlap. Fit it again, or drop "
                "--overlap."
            )
        return self.overlap.holds(targets, len(self.effects))

    @property
    def averaged_targets(self) -> list[int]:
        """List the categories whose other levels get the mean over their own, for want of a
        pool."""
        if self.record.first_format < 4 or "new_level" in self.allowed:
            return []
        targets = enumerate(self.schema.targets)
        return [i for i, t in targets if t.labels and t.levels and len(t.rare) < POOLED_LEVELS]

    def unanswered(self) -> list[Region]:
        """List the regions in which any effect would be made up, so that a query gets a blank."""
        places: list[list[Condition]] = []
        for i, target in enumerate(self.schema.targets):
            if target.levels:
                is_unknown = self.record.first_format < 4 and not target.rare
                if is_unknown and not self.allowed & {"new_level", "new_blanks"}:
                    places.append([Condition(i, target.levels - 1)])
                continue
            if "out_of_range" not in self.allowed:
                low, high = target.answered_range
                below = [Condition(i, BLANK, holds=False), Condition(i, NUMERIC, low, holds=False)]
                places += [below, [Condition(i, NUMERIC, high)]]
            if not (target.has_blanks or "new_blanks" in self.allowed):
                places.append([Condition(i, BLANK)])
        regions = [Region(contrast, c) for contrast in range(len(self.effects)) for c in places]
        has_map = self.overlap is not None and "extrapolated" not in self.allowed
        return regions + (self.overlap.violations if self.overlap and has_map else [])

    def is_answered(self, targets: Array) -> Array:
        """Tell, as contrasts × rows, which queries get an answer."""
        return Overlap(self.unanswered(), 0.0).holds(targets, len(self.effects))

    def with_blanks(self, answers: dict[str, Array], targets: Array) -> dict[str, Array]:
        """Blank a user's answers where there is none. An analysis needs a number for every row
        instead."""
        if (is_answered := self.is_answered(targets)).all():
            return answers
        return {name: np.where(is_answered, values, np.nan) for name, values in answers.items()}

    def over_levels(
        self,
        function: Callable[[Effect, Array], Any],
        targets: Array,
        jobs: int | None,
        columns: list[int],
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield, for each set of rows that have other levels in the same ones of these columns,
        those rows, the weights of some known levels, and the function's values with these in
        place."""
        encodings = [self.schema.targets[column] for column in columns]
        is_other = targets[columns] == np.array([[t.levels - 1] for t in encodings]).reshape(-1, 1)
        some = np.flatnonzero(is_other.any(axis=0))
        patterns, kinds = np.unique(is_other[:, some], axis=1, return_inverse=True)
        for kind, pattern in enumerate(patterns.T if len(some) else ()):
            rows, unseen = some[kinds.ravel() == kind], np.array(columns)[pattern]
            draws = [level_draws(self.schema.targets[column], column) for column in unseen]
            levels, counts = np.unique(draws, axis=1, return_counts=True)
            varied, values = targets[:, rows], []
            for each in levels.T:
                varied[unseen] = each[:, None]
                values.append(self.evaluate(function, varied, jobs))
            yield rows, counts / LEVEL_DRAWS, np.array(values)

    def averaged(
        self, function: Callable[[Effect, Array], Any], targets: Array, jobs: int | None
    ) -> Array:
        found = self.evaluate(function, targets, jobs)
        for rows, weights, each in self.over_levels(function, targets, jobs, self.averaged_targets):
            found[..., rows] = np.tensordot(weights, each, 1)
        return found

    def predict(self, targets: Array, jobs: int | None = 1) -> dict[str, Array]:
        return {"effect": self.averaged(point_effect, targets, jobs)}

    def level_variance(self, targets: Array, jobs: int | None) -> Array:
        """Measure how far the effect differs between the levels that a row's new one may be
        like."""
        variance = np.zeros((len(self.effects), targets.shape[1]))
        if self.record.first_format >= 4 and "new_level" not in self.allowed:
            columns = [i for i, t in enumerate(self.schema.targets) if t.levels and t.labels]
            for rows, weights, each in self.over_levels(point_effect, targets, jobs, columns):
                variance[:, rows] = np.tensordot(
                    weights, (each - np.tensordot(weights, each, 1)) ** 2, 1
                )
        return variance

    def intervals(self, targets: Array, critical: Array, jobs: int | None = 1) -> dict[str, Array]:
        effect, error = self.averaged(lambda e, codes: e.predict_with_error(codes), targets, jobs)
        error = np.hypot(error, np.sqrt(self.level_variance(targets, jobs)))
        if self.overlap:
            error = self.overlap.widen(error, self.has_overlap(targets))
        limit = np.array([[e.limit or np.inf] for e in self.effects])
        margin = critical[:, None] * error
        return {
            "effect": effect,
            "std_error": error,
            "ci_lower": np.maximum(effect - margin, -limit),
            "ci_upper": np.minimum(effect + margin, limit),
        }

    def explain(self, targets: Array, jobs: int | None = 1) -> dict[str, Array]:
        shap = self.averaged(lambda e, codes: e.shap(codes, self.bins.target), targets, jobs)
        base = np.array([[effect.base_value] for effect in self.effects])
        columns = self.predict(targets, jobs) | {
            "base_value": np.repeat(base, targets.shape[1], axis=1)
        }
        names = (f"shap_{name}" for name in self.schema.target_names)
        return columns | dict(zip(names, shap, strict=True))

    def pointwise_critical(self, level: float) -> Array:
        """Return, for each contrast, how many standard errors an interval reaches on each side."""
        return np.full(len(self.effects), normal_critical(1 - level))

    def uniform_critical(self, batches: Iterable[Array], level: float) -> Array:
        """Return the reach of a band that holds at all of these rows, and for all contrasts, at
        once."""
        rng = np.random.default_rng(self.record.seed)
        draws = [rng.standard_normal((BAND_DRAWS, e.bags), np.float32) for e in self.effects]
        largest = np.zeros((len(self.effects), BAND_DRAWS))
        rows = 0
        for targets in batches:
            codes, _ = self.distinct_codes(targets)
            rows += targets.shape[1]
            for part in chunks(codes.shape[1], CHUNK):
                block = np.ascontiguousarray(codes[:, part])
                found = [
                    e.largest_deviations(block, d) for e, d in zip(self.effects, draws, strict=True)
                ]
                largest = np.maximum(largest, found)
        miss = (1 - level) / len(self.effects)
        return np.array([LargestError(each, max(rows, 1)).critical(miss) for each in largest])
