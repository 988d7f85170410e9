"""One shard is read, checked and cross-fitted as a table of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.checks.after_scoring import check_rows, check_scores
from drrf_cli.checks.before_scoring import Question, check_study
from drrf_cli.columns.design import Design, Shard
from drrf_cli.columns.schema import Schema
from drrf_cli.effect.second_stage import Contrast
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Finding, Findings, InputError
from drrf_cli.inference.score import Score
from drrf_cli.inference.training import Diagnostic, Training
from drrf_cli.model.assembly import digest_of
from drrf_cli.overlap.regions import Overlap
from drrf_cli.shards.dealing import POOLING, Dealer, label_numbers, scrambled
from drrf_cli.specification import Runtime, Specification
from drrf_cli.studies.encoding import encode
from drrf_cli.studies.scored import ScoredRows
from drrf_cli.wording import listing, quote
from drrf_cli.workers.threads import Workers

# What is found of single cells and rows, which may lie in any shard. The first speaks for the rest
# in all else.
OF_FEW_ROWS = {"outliers", "outliers_as_blanks", "influential_rows", "missing_value_code"}


@dataclass(kw_only=True)
class Job:
    """What every shard is given."""

    dealer: Dealer
    shard: Shard
    spec: Specification
    runtime: Runtime
    workers: Workers
    filtered: int  # Rows that `--where` left out of all the shards.
    settled: Specification | None = None  # The columns as the first shard found them.
    mean_weight: float = 1.0  # In the first shard.

    def where(self, number: int) -> str:
        return f" (In shard {number + 1:,} of {self.shard.count:,}.)"

    def located(self, findings: Findings, number: int) -> Findings:
        return Findings(replace(f, message=f.message + self.where(number)) for f in findings)

    def require_alike(self, number: int, name: str, first: list[str], later: list[str]) -> None:
        if later != first:
            raise InputError(
                f"{quote(name)} is read as {listing(later) or 'a dose'} in some rows, and as "
                f"{listing(first) or 'a dose'} in others. Mend or delete the rows with a stray "
                f"value.{self.where(number)}"
            )

    @contextmanager
    def naming(self, number: int) -> Iterator[None]:
        """Name the shard in any error, whose counts are that shard's."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{error}{self.where(number)}", error.remedy) from error

    def sheet(self, cuts: list[bytes], number: int) -> Sheet:
        """Make a shard's sheet. The cuts leave their list, so that they go when the sheet does."""
        return self.dealer.sheet([cuts.pop(0) for _ in range(len(cuts))], number)

    def prepare(self, sheet: Sheet, number: int) -> list[Question]:
        spec = self.settled if number and self.settled else self.spec
        shard = replace(self.shard, number=number)
        designs = encode(sheet, spec, self.runtime, self.workers, shard)
        return check_study(sheet, designs, spec, self.runtime, self.workers)


@dataclass(kw_only=True)
class Facts:
    """What a model needs to know of one outcome in one shard, besides its scores."""

    schema: Schema
    rows_read: int
    unit: float
    digest: str
    choices: dict[str, str]
    findings: list[Finding]
    diagnostics: list[Diagnostic]
    overlap: Overlap | None  # In the first shard.


@dataclass(kw_only=True)
class ScoredShard:
    """One outcome in one shard, in the user's units and in order of `keys`."""

    facts: Facts
    keys: Array  # One for each cluster, and the same in all shards.
    training: Training
    contrasts: list[Contrast]  # If there are targets.


def mean_weight(design: Design) -> float:
    return float(np.mean(design.roles.get("weights", 1.0)))


def cluster_keys(design: Design, sheet: Sheet, seed: int) -> Array:
    numbers, clusters = design.rows, design.sample.clusters
    if design.clustered_by is not None:
        labels = label_numbers(sheet, sheet.names.index(design.clustered_by))
        is_named = (np.bincount(clusters)[clusters] > 1) | bool(design.schema.cluster)
        numbers = np.where(is_named, labels[np.searchsorted(sheet.rows, numbers)], numbers)
    return scrambled(numbers, seed, POOLING)


def in_order(training: Training, order: Array, weight: float) -> Training:
    """Reorder the rows, with their weights times `weight`. Their clusters are still to be
    numbered."""

    def taken(holder: Any) -> dict[str, Any]:
        arrays = {k: v for k, v in vars(holder).items() if isinstance(v, np.ndarray)}
        return {name: values.take(order, axis=-1) for name, values in arrays.items()}

    def moved(score: Score) -> Score:
        return replace(replace(score, **taken(score)), weights=score.weights[order] * weight)

    each = {id(score): moved(score) for scores in training.scores for score in scores.values()}
    scores = [
        {label: each[id(s)] for label, s in of_contrast.items()} for of_contrast in training.scores
    ]
    return replace(training, **taken(training), scores=scores)


def in_shard(contrast: Contrast, order: Array, unit: float, weight: float) -> Contrast:
    """Put a contrast's rows in that order, in the user's units, with weights times `weight`."""
    assert contrast.posterior
    posterior = replace(contrast.posterior, exact=False)
    moved = (
        replace(contrast, posterior=posterior).at(order, posterior.anchor_order(order)).scaled(unit)
    )
    return replace(moved, weights=moved.weights * weight)


def checked_shard(question: Question, scored: ScoredRows, keys: Array, job: Job) -> ScoredShard:
    design, order = question.design, np.argsort(keys, kind="stable")
    is_first = not (design.shard and design.shard.number)
    weight, overlap = np.float32(mean_weight(design) / job.mean_weight).item(), None
    if is_first:
        overlap = check_scores(question, scored)
    else:
        check_rows(question, scored.training)
    contrasts = [in_shard(each, order, scored.unit, weight) for each in scored.contrasts]
    facts = Facts(
        schema=design.schema,
        rows_read=design.rows_read,
        unit=abs(scored.unit),
        digest=digest_of(design),
        choices=scored.choices,
        findings=[found for found in question.findings if is_first or found.code in OF_FEW_ROWS],
        diagnostics=scored.diagnostics,
        overlap=overlap,
    )
    training = in_order(scored.training, order, weight)
    return ScoredShard(facts=facts, keys=keys[order], training=training, contrasts=contrasts)


def score_shard(cuts: list[bytes], number: int, job: Job) -> list[ScoredShard]:
    with job.naming(number):
        sheet = job.sheet(cuts, number)
        first, *later = job.prepare(sheet, number)
        keys = cluster_keys(first.design, sheet, job.spec.seed)
        del sheet
        pa.default_memory_pool().release_unused()
        scored = first.score()
        later = [question.after(scored) for question in later]
        found = [checked_shard(first, scored, keys, job)]
        del scored
        return found + [checked_shard(each, each.score(), keys, job) for each in later]
