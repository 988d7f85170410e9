"""A fit: the nuisances, then the scores, then the effect."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from drrf_cli import __version__
from drrf_cli.checks.consequences import check_counters, note_wiped_out
from drrf_cli.checks.diagnostics import Weighting, diagnose
from drrf_cli.checks.fit import check_fit
from drrf_cli.checks.influence import check_influence, check_wild_cells
from drrf_cli.checks.inputs import check_response
from drrf_cli.checks.respondents import check_respondents
from drrf_cli.design.design import Design
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.estimands.learner import Learner, NuisanceFit, sharing_treatment
from drrf_cli.estimator.auto.method import AutoMethod
from drrf_cli.estimator.experiment import Adjustment
from drrf_cli.estimator.paper.method import PaperMethod
from drrf_cli.estimator.task import Method, SecondStage
from drrf_cli.findings import Findings
from drrf_cli.fitting.learning import MethodLearner
from drrf_cli.fitting.sharding.learning import ShardLearner
from drrf_cli.forest.effect import ConstantEffect, Effect
from drrf_cli.model.model import Model, Record, Training
from drrf_cli.model.overlap import Overlap
from drrf_cli.overlap.doses import map_dose_overlap
from drrf_cli.overlap.extrapolation import extrapolate, for_the_forest
from drrf_cli.overlap.mapping import map_overlap
from drrf_cli.overlap.positivity import Violation
from drrf_cli.recognition.dependence import Suspects, check_dependence
from drrf_cli.scores.linear import allowing_for
from drrf_cli.specification import Runtime, Specification, is_experiment, saved
from drrf_cli.workers.threads import Workers, allowed_cores


def choose_method(spec: Specification, runtime: Runtime, estimand: Estimand) -> Method:
    is_plain = estimand.traits.compares_arms and runtime.outcome_model is None
    if is_experiment(spec) and is_plain and not spec.targets:
        return Adjustment()
    if spec.method == "auto":
        return AutoMethod(outcome_model=runtime.outcome_model)
    return PaperMethod(cross_validated=spec.method == "paper-cv")


@dataclass(kw_only=True)
class Fit:
    spec: Specification
    estimand: Estimand
    design: Design
    violations: list[Violation]
    suspects: Suspects
    method: Method
    workers: Workers
    findings: Findings
    shard_workers: Workers | None = None  # For the work within a shard, wherever that runs.
    weighting: Weighting | None = None  # The first outcome's.

    @property
    def learner(self) -> Learner:
        if not (self.design.shards and self.shard_workers):
            return MethodLearner(self.violations, self.spec, self.method, self.workers)
        within = MethodLearner([], self.spec, self.method, self.shard_workers)
        return ShardLearner(self.violations, within, self.workers.local())

    @property
    def may_run_beside_another(self) -> bool:
        """Shards, a cluster's client and a user's regressor serve one fit at a time."""
        is_local = type(self.workers) is Workers and not self.design.shards
        has_cores = (self.workers.jobs or allowed_cores()) > 1
        return is_local and has_cores and getattr(self.method, "outcome_model", None) is None

    def check_inputs(self) -> None:
        check_response(self.design, self.findings)

    def score(self, design: Design, findings: Findings) -> tuple[NuisanceFit, Training]:
        """With no forest yet, the rows' effects and their errors are NaN."""
        fit, *others = self.estimand.nuisances(design, self.learner, findings)
        fit, index = extrapolate(fit), fit.scored
        contrasts = range(len(design.schema.contrasts))
        scores = [self.estimand.scores([fit, *others], contrast) for contrast in contrasts]
        if fit.nuisances.bias is not None and not others:
            scores = list(map(allowing_for, scores, fit.nuisances.bias * abs(fit.unit)))
        unknown = np.broadcast_to(np.nan, fit.nuisances.plug_in.shape)
        return fit, Training(
            scores=scores,
            rows=fit.design.rows[index],
            treatment=fit.design.treatment.values[index],
            outcome=fit.design.response[index],
            targets=fit.design.targets[:, index],
            representer=fit.representer,
            residual=fit.residual,
            effect=unknown,
            std_error=unknown,
        )

    def grow(self, fit: NuisanceFit, training: Training) -> tuple[list[Effect], list[SecondStage]]:
        """Also gives the training rows their effects. With no targets, that is the average."""
        if not self.design.schema.targets:
            lines = [self.estimand.lines(scores, 0.95)[0] for scores in training.scores]
            both = np.nan_to_num([[line.estimate, line.std_error] for line in lines])
            shape = (2, *training.effect.shape)
            training.effect, training.std_error = np.broadcast_to(both.T[..., None], shape)
            return [ConstantEffect(*pair) for pair in both.tolist()], []
        nuisances, contrasts = for_the_forest(fit), range(len(training.scores))
        stages = [self.method.effect(fit.task, nuisances, c).scaled(fit.unit) for c in contrasts]
        stages = [s.widened(training.score(c).bias_allowance) for c, s in enumerate(stages)]
        training.effect = np.array([stage.out_of_bag for stage in stages])
        training.std_error = np.array([stage.out_of_bag_error for stage in stages])
        return [stage.effect for stage in stages], stages

    def model(self, later: Iterable["Fit"] = ()) -> Model:
        """The fits of `later` outcomes are given this one's treatment model."""
        design, findings = self.design, self.findings
        fit, training = self.score(design, findings)
        diagnostics = diagnose(design, fit, self.weighting)  # Before the forests add to its memory.
        self.estimand = self.estimand.fitted(fit)
        for other in later:
            other.design = sharing_treatment(other.design, fit)
            other.weighting = (fit.nuisances.representer, diagnostics)
        effects, stages = self.grow(fit, training)

        overlap = self.check_scores(fit, training)
        check_fit(self.estimand, design, fit, stages, training, findings)
        chosen = {
            k: "; ".join(dict.fromkeys(s.choices[k] for s in stages))
            for k in (stages[0].choices if stages else ())
        }
        read, used = design.rows_read, np.count_nonzero(np.bincount(design.rows))
        chosen["rows read"] = f"{read:,} ({used:,} used, {read - used:,} left out)"
        record = Record(
            version=__version__,
            specification=Specification(**saved(self.spec)),
            rows_used=int(np.sum(design.roles.get("counts", len(design.sample)))),
            choices=fit.nuisances.choices | chosen,
            findings=list(findings),
            diagnostics=diagnostics,
        )
        return Model(
            design.schema, self.estimand, record, fit.task.bins, effects, training, overlap
        )

    def scores_alone(self) -> Training:
        fit, training = self.score(self.design, self.findings)
        self.check_scores(fit, training)
        return training

    def check_scores(self, fit: NuisanceFit, training: Training) -> Overlap:
        design, findings = self.design, self.findings
        if fit.nuisances.warning:
            findings.warn("weak_representer", fit.nuisances.warning)
        mapper = map_dose_overlap if design.assignment.doses else map_overlap
        overlap = mapper(design, fit, self.violations, findings)
        self.estimand.check(design, training.scores, findings)
        wild = check_wild_cells(design, training, lambda d: self.score(d, Findings())[1], findings)
        if design.traits.compares_changes:
            return overlap
        if not wild:
            check_influence(design, training, findings)
        check_counters(design, training, fit.nuisances.index, findings)
        check_respondents(self.estimand, design, training, fit.nuisances.index, findings)
        note_wiped_out(design, training, findings)
        check_dependence(design, training, fit.scored, self.suspects, findings)
        return overlap
