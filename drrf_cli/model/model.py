"""The fitted model: plain arrays and a schema. Using it refits nothing."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.schema import Schema
from drrf_cli.estimands.catalogue import estimand_of
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.findings import InputError
from drrf_cli.forest.bins import Bins
from drrf_cli.forest.effect import EffectForest
from drrf_cli.model.overlap import Overlap
from drrf_cli.workers.threads import Workers, chunks

CHUNK = 2048  # Rows in a task: enough to repay its start, few enough to stay in the cache.
MAX_LOOKUP = 2**22  # Combinations of codes, up to which repeated ones are found by counting.
BAND_DRAWS = 2000  # More would steady a uniform band's width, which moves by about 1%.
LEAST_TAIL_DRAWS = 5  # With fewer beyond the quantile, Bonferroni's bound serves instead.
LOOKUP_SLOTS = 64  # For each row. Counting over more would cost more than it saves.
THREADED_CHUNKS = 4  # Starting threads costs more than this many chunks do.


@dataclass
class Diagnostic:
    contrast: int
    section: str
    term: str
    value: float


@dataclass(kw_only=True)
class Record:
    """How the fit was asked for, what it chose, and what it found."""

    version: str
    method: str
    seed: int
    trees: int | None
    min_leaf: int | None
    rows_used: int
    choices: dict[str, str]
    notices: list[str]
    warnings: list[str]
    diagnostics: list[Diagnostic]


@dataclass(kw_only=True)
class Training:
    """The scored rows, in order of their cluster. Arrays of two axes are contrasts × rows."""

    rows: Array
    clusters: Array
    weights: Array
    treatment: Array
    targets: Array  # Targets × rows.
    plug_in: Array
    representer: Array
    residual: Array
    treated_representer: Array  # Of no contrasts, unless the estimand compares arms.
    applied: Array  # m(Z; α). Of no contrasts in format 1.
    uncompared: Array  # 1 in a region that lacks an arm. Of no contrasts if there is none.
    # These are of no contrasts where they do not apply. See `Scored` and `Quotient`.
    baseline: Array
    numerator: Array
    denominator: Array
    reach: Array
    counts: Array  # One row or none: how many independent copies each row stands for.
    effect: Array
    std_error: Array

    def weights_of(self, contrast: int) -> Array:
        """What each row counts for in a mean of that contrast's scores."""
        if len(self.reach):
            reach = np.abs(self.reach[contrast])
            return self.weights * reach / reach.mean()
        return self.weights

    def compared(self, contrast: int) -> Array:
        """All rows but those of a region that lacks an arm."""
        if len(self.uncompared):
            return self.uncompared[contrast] == 0
        return np.ones(len(self.rows), bool)

    @property
    def score(self) -> Array:
        return self.plug_in + self.representer * self.residual


@dataclass
class Model:
    """Methods take targets × rows, and answer with contrasts × rows for each quantity."""

    schema: Schema
    record: Record
    bins: Bins
    effects: list[EffectForest]
    training: Training
    overlap: Overlap | None  # None in format 1.

    @property
    def estimand(self) -> Estimand:
        return estimand_of(self.schema)

    def distinct_codes(self, targets: Array) -> tuple[Array, Array | slice]:
        """With few targets the model is a step function, so most rows repeat an earlier answer."""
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
        self, function: Callable[[EffectForest, Array], Any], targets: Array, jobs: int | None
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

    def predict(self, targets: Array, jobs: int | None = 1) -> dict[str, Array]:
        return {"effect": self.evaluate(lambda e, codes: e.forest.predict(codes), targets, jobs)}

    def intervals(self, targets: Array, critical: Array, jobs: int | None = 1) -> dict[str, Array]:
        effect, error = self.evaluate(EffectForest.predict_with_error, targets, jobs)
        if self.overlap and self.overlap.gaps:
            error = self.overlap.widen(error, self.has_overlap(targets))
        limit = np.array([[e.forest.limit or np.inf] for e in self.effects])
        reach = critical[:, None] * error
        return {
            "effect": effect,
            "std_error": error,
            "ci_lower": np.maximum(effect - reach, -limit),
            "ci_upper": np.minimum(effect + reach, limit),
        }

    def explain(self, targets: Array, jobs: int | None = 1) -> dict[str, Array]:
        shap = self.evaluate(lambda e, codes: e.forest.shap(codes, self.bins.target), targets, jobs)
        base = np.array([[effect.forest.base_value] for effect in self.effects])
        columns = self.predict(targets, jobs) | {
            "base_value": np.repeat(base, targets.shape[1], axis=1)
        }
        names = (f"shap_{name}" for name in self.schema.target_names)
        return columns | dict(zip(names, shap, strict=True))

    def pointwise_critical(self, level: float) -> Array:
        """For each contrast, how many errors an interval reaches on each side."""
        from statistics import NormalDist

        return np.full(len(self.effects), -NormalDist().inv_cdf((1 - level) / 2))

    def uniform_critical(self, batches: Iterable[Array], level: float) -> Array:
        """The same for a band that holds at all of these rows, and for all contrasts, at once."""
        rng = np.random.default_rng(self.record.seed)
        draws = [rng.standard_normal((BAND_DRAWS, e.forest.bags), np.float32) for e in self.effects]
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
        least = self.pointwise_critical(1 - miss)
        most = self.pointwise_critical(1 - miss / max(rows, 1))
        if miss * BAND_DRAWS < LEAST_TAIL_DRAWS:
            return most
        return np.clip(np.quantile(largest, 1 - miss, axis=1), least, most)
