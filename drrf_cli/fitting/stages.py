"""A fit: the nuisances, then the scores, then the effect."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from drrf_cli import __version__
from drrf_cli.checks.consequences import check_counters, check_wiped_out
from drrf_cli.checks.diagnostics import Weighting, diagnose
from drrf_cli.checks.fit import check_forests, check_nuisances
from drrf_cli.checks.influence import check_influence, check_wild_cells
from drrf_cli.checks.inputs import check_response
from drrf_cli.checks.recognition.dependence import Suspects, check_dependence
from drrf_cli.checks.respondents import check_respondents
from drrf_cli.checks.unnamed_controls import Trial, check_unnamed_controls
from drrf_cli.columns.design import Design, Positivity
from drrf_cli.effect.curve import ConstantEffect, Effect
from drrf_cli.findings import Findings
from drrf_cli.fitting.learning import MethodLearner
from drrf_cli.inference.score import UNADJUSTED, Scores, allowing_for
from drrf_cli.inference.small_samples import for_small_samples
from drrf_cli.inference.training import Training
from drrf_cli.learners.default import AutoMethod
from drrf_cli.learners.paper.method import PaperMethod
from drrf_cli.learners.task import Method, SecondStage
from drrf_cli.model.model import Diagnostic, Model, Record
from drrf_cli.overlap.extrapolation import extrapolate, for_the_forest, without_overlap
from drrf_cli.overlap.mapping import faded_rows, map_overlap, with_unmeasured
from drrf_cli.overlap.positivity import Violation
from drrf_cli.overlap.regions import Overlap
from drrf_cli.specification import Runtime, Specification, is_experiment, saved
from drrf_cli.studies.dose.overlap import faded_doses, map_dose_overlap
from drrf_cli.studies.estimand import Estimand
from drrf_cli.studies.experiment.adjustment import Adjustment
from drrf_cli.studies.learner import Learner, NuisanceFit, sharing_treatment
from drrf_cli.workers.threads import Workers, allowed_cores


def choose_method(spec: Specification, runtime: Runtime, estimand: Estimand) -> Method:
    is_plain = estimand.traits.compares_arms and runtime.outcome_model is None
    if is_experiment(spec) and is_plain and not spec.targets:
        return Adjustment()
    if spec.method == "auto":
        return AutoMethod(outcome_model=runtime.outcome_model)
    return PaperMethod(cross_validated=spec.method == "paper-cv")


def constant_effects(estimand: Estimand, contrasts: list[Scores]) -> list[Effect]:
    lines = [estimand.lines(scores, 0.95)[0] for scores in contrasts]
    return [
        ConstantEffect(*np.nan_to_num([x.estimate, x.std_error], posinf=0).tolist()) for x in lines
    ]


def stage_choices(stages: list[SecondStage]) -> dict[str, str]:
    names = stages[0].choices if stages else ()
    return {name: "; ".join(dict.fromkeys(s.choices[name] for s in stages)) for name in names}


def fewest_events(design: Design, contrast: int) -> float:
    """Of the rarer value of a yes-or-no outcome, in either of the contrast's arms."""
    if not (design.schema.is_binary and design.traits.is_plain_contrast and design.sample.arms):
        return np.inf
    arms = (design.response[design.sample.treatment == arm] for arm in (0, contrast + 1))
    return float(min(min(own.sum(), len(own) - own.sum()) for own in arms))


def rows_read(read: int, used: int) -> dict[str, str]:
    return {"rows read": f"{read:,} ({used:,} used, {read - used:,} left out)"}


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
    weighting: Weighting | None = None  # The first outcome's.
    trials: list[Trial] = field(default_factory=list)  # Of a study that names no controls.

    @property
    def learner(self) -> Learner:
        return MethodLearner(self.violations, self.spec, self.method, self.workers)

    @property
    def may_run_beside_another(self) -> bool:
        """A cluster's client and a user's regressor serve one fit at a time."""
        is_local = type(self.workers) is Workers
        has_cores = (self.workers.jobs or allowed_cores()) > 1
        return is_local and has_cores and getattr(self.method, "outcome_model", None) is None

    def check_inputs(self) -> None:
        check_response(self.design, self.findings)

    def judge(self) -> None:
        self.findings.judge(self.design.allowed)

    def scores_of(self, fits: list[NuisanceFit], contrast: int) -> Scores:
        (fit, *others), scores = fits, self.estimand.scores(fits, contrast)
        design, schema = fit.design, fit.design.schema
        if fit.nuisances.bias is not None and not others:
            scores = allowing_for(scores, fit.nuisances.bias[contrast] * abs(fit.unit))
        if not (others or design.shard or design.traits.positivity is Positivity.NONE):
            parts = (fit.representer[contrast], fit.residual[contrast])
            scores = for_small_samples(scores, *parts, fewest_events(design, contrast))
        is_adjusted = schema.targets or schema.controls or schema.fixed_effects
        is_whole = self.spec.method == "auto"  # The paper's method scores only half of the rows.
        if is_adjusted and is_whole and (plain := self.estimand.unadjusted(fits, contrast)):
            scores = scores | {UNADJUSTED: plain}
        return scores

    def score(self, design: Design, findings: Findings) -> tuple[NuisanceFit, Training]:
        """With no forest yet, the rows' effects and their errors are NaN."""
        fit, *others = self.estimand.nuisances(design, self.learner, findings)
        fit, index = extrapolate(fit), fit.scored
        contrasts = range(len(design.schema.contrasts))
        scores = [self.scores_of([fit, *others], contrast) for contrast in contrasts]
        if design.traits.positivity is not Positivity.NONE:
            faded = (faded_doses if design.assignment.doses else faded_rows)(design, fit)[:, index]
            scores = [
                without_overlap(*each, design.left_out) for each in zip(scores, faded, strict=True)
            ]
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
            effects = constant_effects(self.estimand, training.scores)
            both = np.array([effect.predict_with_error(np.empty((0, 1))) for effect in effects])
            shape = (2, *training.effect.shape)
            training.effect, training.std_error = np.broadcast_to(both.swapaxes(0, 1), shape)
            return effects, []
        nuisances, contrasts = for_the_forest(fit), range(len(training.scores))
        stages = [self.method.effect(fit.task, nuisances, c).scaled(fit.unit) for c in contrasts]
        stages = [s.widened(training.score(c).bias_allowance) for c, s in enumerate(stages)]
        training.effect = np.array([stage.out_of_bag for stage in stages])
        training.std_error = np.array([stage.out_of_bag_error for stage in stages])
        return [stage.effect for stage in stages], stages

    def score_and_share(
        self, later: Iterable["Fit"]
    ) -> tuple[NuisanceFit, Training, list[Diagnostic]]:
        """The fits of `later` outcomes are given this one's treatment model."""
        fit, training = self.score(self.design, self.findings)
        diagnostics = diagnose(self.design, fit, self.weighting)
        self.estimand = self.estimand.fitted(fit)
        for other in later:
            other.design = sharing_treatment(other.design, fit)
            other.weighting = (fit.nuisances.representer, diagnostics)
        return fit, training, diagnostics

    def model(self, later: Iterable["Fit"] = ()) -> Model:
        design, findings = self.design, self.findings
        fit, training, diagnostics = self.score_and_share(later)
        overlap = self.check_scores(fit, training)
        self.judge()
        effects, stages = self.grow(fit, training)
        check_forests(design, fit, stages, training, findings)

        read = rows_read(design.rows_read, int(np.count_nonzero(np.bincount(design.rows))))
        record = Record(
            version=__version__,
            specification=Specification(**saved(self.spec)),
            rows_used=int(np.sum(design.roles.get("counts", len(design.sample)))),
            choices=fit.nuisances.choices | stage_choices(stages) | read,
            findings=list(findings.allowing(design.allowed)),
            diagnostics=diagnostics,
        )
        return Model(
            design.schema, self.estimand, record, fit.task.bins, effects, training, overlap
        )

    def scores_alone(self) -> Training:
        fit, training = self.score(self.design, self.findings)
        self.check_scores(fit, training)
        self.judge()
        return training

    def check_rows(self, training: Training) -> None:
        design, findings = self.design, self.findings
        wild = check_wild_cells(design, training, lambda d: self.score(d, Findings())[1], findings)
        if not (wild or design.traits.compares_changes):
            check_influence(design, training, findings)

    def check_scores(self, fit: NuisanceFit, training: Training) -> Overlap:
        design, findings = self.design, self.findings
        if fit.nuisances.warning:
            findings.report("weak_representer", fit.nuisances.warning)
        mapper = map_dose_overlap if design.assignment.doses else map_overlap
        overlap = mapper(design, fit, self.violations, findings)
        overlap = with_unmeasured(overlap, training, design.left_out)
        check_nuisances(self.estimand, design, fit, training, findings)
        if not design.shard:  # Shards' scores are judged together.
            self.estimand.check(design, training.scores, findings)
        self.check_rows(training)
        for trial in self.trials:
            check_unnamed_controls(training, trial, findings)
        if design.traits.compares_changes:
            return overlap
        check_counters(design, training, fit.nuisances.index, findings)
        check_respondents(self.estimand, design, training, fit.nuisances.index, findings)
        check_wiped_out(design, training, findings)
        check_dependence(design, training, fit.scored, self.suspects, findings)
        return overlap
