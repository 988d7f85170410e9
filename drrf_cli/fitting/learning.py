"""From a design to its nuisances, with what its fixed effects and its overlap call for."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.columns.fixed_effects import absorb_fixed_effects
from drrf_cli.forest.bins import fit_bins
from drrf_cli.forest.rows import Rows
from drrf_cli.learners.balancing import balance_fixed_effects
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.moments import probe
from drrf_cli.learners.nuisances import Nuisances
from drrf_cli.learners.task import Method, Task
from drrf_cli.overlap.mapping import violation_rows
from drrf_cli.overlap.positivity import Violation
from drrf_cli.seeds import Stream, child_seed
from drrf_cli.specification import Specification
from drrf_cli.studies.learner import Moments, NuisanceFit
from drrf_cli.workers.threads import Workers


def pose_task(design: Design, moments: Moments, spec: Specification, cross: Crossfit) -> Task:
    sample = design.sample
    bins = fit_bins(design.targets, sample.levels[: sample.target_count])
    codes = bins.encode(design.targets)
    return Task(
        cross=cross,
        bins=bins,
        rows=Rows(codes, bins.levels, sample.outcome, sample.weights, sample.clusters),
        moments=moments.main,
        treated_moments=moments.on_treated,
        trees=spec.trees,
        min_leaf=spec.min_leaf,
        wants_representers=moments.wants_representers,
    )


def with_outcome_level(nuisances: Nuisances, design: Design, moments: Moments) -> Nuisances:
    """A moment whose weights do not cancel, such as a mean outcome, needs the level back."""
    outcome, treatment = design.outcome_scaling, design.sample.treatment
    totals = np.array([probe(moment, treatment, np.ones(1))[0] for moment in moments.main])
    if not totals.any():
        return nuisances
    offsets = totals * (outcome.centre + design.absorbed) / outcome.scale
    return replace(nuisances, plug_in=nuisances.plug_in + offsets[:, nuisances.index])


@dataclass
class MethodLearner:
    violations: list[Violation]
    spec: Specification
    method: Method
    workers: Workers

    def crossfit(self, design: Design) -> Crossfit:
        return self.deal(absorb_fixed_effects(design))

    def deal(self, design: Design) -> Crossfit:
        if design.shard is None:
            return Crossfit(design.sample, child_seed(self.spec.seed), self.workers)
        seed = child_seed(self.spec.seed, Stream.SHARD, design.shard.number)
        return Crossfit(design.sample, seed, self.workers, design.shard.folds)

    def task(self, design: Design, moments: Moments) -> Task:
        return pose_task(design, moments, self.spec, self.deal(design))

    def nuisances(self, design: Design, moments_of: Callable[[Design], Moments]) -> NuisanceFit:
        return self.learn(design, moments_of(design), violation_rows(design, self.violations))

    def learn(self, design: Design, moments: Moments, no_overlap: Array) -> NuisanceFit:
        design = absorb_fixed_effects(design)
        sample = replace(design.sample, no_overlap=np.any(no_overlap, axis=0))
        design = replace(design, sample=sample)
        task = self.task(design, moments)
        levels = design.absorbed / design.outcome_scaling.scale
        found = self.method.nuisances(task)
        found = balance_fixed_effects(found, sample, levels, moments.main, moments.on_treated)
        found = with_outcome_level(found, design, moments)
        return NuisanceFit(
            design=design, moments=moments, task=task, nuisances=found, no_overlap=no_overlap
        )
