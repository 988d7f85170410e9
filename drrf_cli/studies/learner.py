"""The learners of a fit, as a study calls them: on a design, with its fixed effects and overlap."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design, Shard
from drrf_cli.columns.fixed_effects import absorb_fixed_effects
from drrf_cli.effect.rough_curves import BinnedTargets
from drrf_cli.forest.bins import fit_bins
from drrf_cli.forest.rows import Rows
from drrf_cli.learners.crossfit import Crossfit, Task
from drrf_cli.learners.default import default_nuisances
from drrf_cli.learners.moments import probe
from drrf_cli.learners.nuisances import Nuisances
from drrf_cli.learners.paper.method import PaperFit
from drrf_cli.learners.representer import balance_fixed_effects
from drrf_cli.overlap.mapping import violation_rows
from drrf_cli.overlap.positivity import Violation
from drrf_cli.seeds import Stream, child_seed
from drrf_cli.specification import Specification, is_experiment
from drrf_cli.studies.experiment.adjustment import Adjustment
from drrf_cli.studies.scored import Moments, NuisanceFit
from drrf_cli.workers.threads import Workers


def with_outcome_level(nuisances: Nuisances, design: Design, moments: Moments) -> Nuisances:
    """Put the outcome's level back into a moment whose weights do not cancel, such as a mean."""
    outcome, treatment = design.outcome_scaling, design.sample.treatment
    totals = np.array([probe(moment, treatment, np.ones(1))[0] for moment in moments.main])
    if not totals.any():
        return nuisances
    offsets = totals * (outcome.centre + design.absorbed) / outcome.scale
    return replace(nuisances, plug_in=nuisances.plug_in + offsets[:, nuisances.index])


@dataclass
class Learner:
    spec: Specification
    outcome_model: Any  # A user's regressor, if any.
    workers: Workers
    violations: list[Violation]
    adjustment: Adjustment = field(default_factory=Adjustment)

    def seed(self, design: Design) -> np.random.SeedSequence:
        shard = (Stream.SHARD, design.shard.number) if design.shard else ()
        return child_seed(self.spec.seed, *shard)

    def crossfit(self, design: Design) -> Crossfit:
        """Deal the folds, for a study that has learners of its own."""
        sample, folds = absorb_fixed_effects(design).sample, (design.shard or Shard()).folds
        return Crossfit(sample, self.seed(design), self.workers, folds)

    def binned(
        self, design: Design, targets: Array, weights: Array, clusters: Array
    ) -> BinnedTargets:
        """Bin some rows' values of the design's targets."""
        bins = fit_bins(targets, design.sample.levels[: len(targets)])
        rows = Rows(bins.encode(targets), bins.levels, np.zeros(len(weights)), weights, clusters)
        return BinnedTargets(bins, rows, self.seed(design), self.workers)

    def nuisances(self, design: Design, moments: Moments) -> NuisanceFit:
        """Fit the outcome model and the representers by the method that was asked for."""
        no_overlap, design = violation_rows(design, self.violations), absorb_fixed_effects(design)
        sample, spec = replace(design.sample, no_overlap=np.any(no_overlap, axis=0)), self.spec
        design, folds = replace(design, sample=sample), (design.shard or Shard()).folds
        task = Task(
            cross=Crossfit(sample, self.seed(design), self.workers, folds),
            targets=self.binned(design, design.targets, sample.weights, sample.clusters),
            moments=moments.main,
            treated_moments=moments.on_treated,
            wants_representers=moments.wants_representers,
        )
        is_plain = design.traits.compares_arms and self.outcome_model is None
        if is_experiment(spec) and is_plain and not spec.targets:
            found = self.adjustment.nuisances(task)
        elif spec.method == "auto":
            found = default_nuisances(task, self.outcome_model)
        else:
            paper, is_tuned = PaperFit(task, spec.trees, spec.min_leaf), spec.method == "paper-cv"
            found = paper.nuisances(moments.main, moments.on_treated, is_tuned)
        levels = design.absorbed / design.outcome_scaling.scale
        found = balance_fixed_effects(found, sample, levels, moments.main, moments.on_treated)
        found = with_outcome_level(found, design, moments)
        return NuisanceFit(
            design=design, moments=moments, task=task, nuisances=found, no_overlap=no_overlap
        )
