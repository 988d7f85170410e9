"""What an estimand declares: its roles, nuisances, scores, checks, summary and wording."""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design, Traits
from drrf_cli.columns.names import names_a_harm
from drrf_cli.columns.role_columns import EncodedQuestion, RoleColumns
from drrf_cli.columns.roles import Role
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.sizes import check_outcome
from drrf_cli.columns.treatment import Treatment, read_treatment
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE, BASELINE, EFFECT, NU2, Score, Scores
from drrf_cli.specification import Runtime, Specification, declared
from drrf_cli.studies.scored import Moments, NuisanceFit, ScoredRows
from drrf_cli.wording import quote

if TYPE_CHECKING:
    from drrf_cli.studies.learner import Learner

UNCHECKED = "The data cannot check that."
SURE_BASELINE = 4  # Standard errors. Nearer to zero, a ratio's interval does not hold.


@dataclass(frozen=True, kw_only=True)
class Estimand:
    """A model file keeps its `kind` and its fields. A field that is named as an option of a fit is
    that option, and giving it asks for this estimand."""

    kind: ClassVar[str]
    wraps: ClassVar[tuple[str, ...]] = ()  # The kinds that it can take as its field `base`.
    is_asked: ClassVar[bool] = True  # False for one that only another's `settled` leads to.
    needs_auto: ClassVar[bool] = False  # Whether the paper's methods cannot estimate it.
    wants_dose: ClassVar[str] = ""  # Its option, if that needs a dose.
    needs_memory: ClassVar[bool] = False  # Whether it cannot be fitted in shards.
    why_one_outcome: ClassVar[str] = ""  # If it cannot take several.
    as_curve: ClassVar[Remedy | None] = None  # How to ask for a dose-response curve instead.
    # The study whose `picture.py` draws it for `summary --plot` and the report. Without one, the
    # averages are drawn.
    picture: ClassVar[str] = ""
    # Its own sections of `summary`: each one's title, and the names of its terms.
    sections: ClassVar[dict[str, tuple[str, dict[str, str]]]] = {}

    @classmethod
    def option_names(cls) -> list[str]:
        return [field.name for field in fields(cls) if field.name in declared(Specification)]

    @property
    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.option_names()}

    @property
    def roles(self) -> dict[str, Role]:
        """Return the roles that it adds to the common ones, or reads in its own way."""
        return {}

    @property
    def traits(self) -> Traits:
        return Traits()

    def read_treatment(self, columns: RoleColumns) -> Treatment:
        column = columns.labelled("treatment")
        is_drawn = self.traits.assigned_role == "treatment"
        return read_treatment(column, columns.spec, columns.findings, self.wants_dose, not is_drawn)

    def settled(self, treatment: Treatment) -> "Estimand":
        """Return the estimand to fit, now that the treatment is known."""
        return self

    def of_ratio(self, numerator: str, denominator: str) -> "Estimand":
        """Return the estimand for an outcome that is a ratio of two columns' means."""
        raise InputError(
            f"A ratio such as {quote(f'{numerator}/{denominator}')} can be compared only between "
            "arms, with no other option that changes the question. Name its two columns instead."
        )

    def pose(self, columns: RoleColumns, treatment: Treatment) -> EncodedQuestion:
        check_outcome(columns.names["outcome"], columns.values["outcome"], columns.findings)
        return EncodedQuestion(treatment, treatment, columns.values["outcome"])

    def contrasts(self, treatment: Treatment) -> list[str]:
        return treatment.arms[1:] or [treatment.name]

    def score(self, design: Design, learner: "Learner", findings: Findings) -> ScoredRows:
        raise NotImplementedError

    def without_rows(self) -> "Estimand":
        """Return the estimand for a shared model, with no fact that may be of a single row."""
        return self

    def check(self, design: Design, scores: list[Scores], findings: Findings) -> None:
        """Run the study's own checks of its scores."""

    def lines(self, scores: Scores, level: float) -> list[Line]:
        """Make its rows of `summary`, of which the first is the average."""
        lines = section_lines(scores, "average", level) + section_lines(scores, "comparison", level)
        return lines + (relative_lines(scores, level) if BASELINE in scores else [])

    def refusal(self, command: str, schema: Schema) -> str | None:
        """Say why a command cannot be used on such a model, if it cannot."""
        if command == "policy" and not self.traits.compares_arms:
            instead = f"{quote(schema.treatment)} grouped into arms"
            return (
                "A policy chooses among arms, and this model compares none: it holds the "
                f"{self.description(schema)}. Use `drrf curve` to see where that is "
                f"large, or fit with {'--doses auto' if self.as_curve else instead}."
            )
        return None

    def refusal_to_refit(self, runtime: Runtime) -> str | None:
        """Say why a saved model's question cannot be asked again, if it cannot."""
        return None

    def title(self, schema: Schema, contrast: int) -> str:
        if not schema.arms:
            return f"Effect of one more unit of {schema.treatment} on {schema.outcome}"
        baseline, arm = schema.arms[0], schema.arms[contrast + 1]
        return f"Effect of {schema.treatment} = {arm}, against {baseline}, on {schema.outcome}"

    def picture_titles(self, schema: Schema) -> dict[int, str]:
        """Title each contrast that has a picture of its own."""
        contrasts = range(len(schema.contrasts) if self.picture else 0)
        return {contrast: self.title(schema, contrast) for contrast in contrasts}

    def description(self, schema: Schema) -> str:
        """Describe all the contrasts in a phrase."""
        return self.title(schema, 0).replace("Effect", "effect", 1)

    def is_harm(self, schema: Schema) -> bool:
        """Tell whether less of the outcome is plainly better."""
        return names_a_harm(schema.outcome)

    def population(self, schema: Schema) -> str:
        """Say over whom the average holds."""
        if schema.fixed_effects and not schema.is_for_all:
            return f"rows whose {' and '.join(schema.fixed_effects)} offered a comparison"
        return "everyone"

    def assumptions(self, schema: Schema) -> str:
        if schema.is_experiment:
            how = "with the stated probability" if schema.propensity else "at random"
            return (
                f"These are causal effects if each row's arm was drawn {how}, "
                "and no target or control is changed by the treatment."
            )
        return (
            "These are causal effects only if the targets and controls include everything that "
            "drives both the treatment and the outcome, and none of them is changed by the "
            f"treatment. {UNCHECKED}"
        )


@dataclass(frozen=True, kw_only=True)
class DoublyRobust(Estimand):
    """An estimand whose scores are made of an outcome model and a Riesz representer."""

    def score(self, design: Design, learner: "Learner", findings: Findings) -> ScoredRows:
        from drrf_cli.studies.scoring import score_by_nuisances

        return score_by_nuisances(self, self.nuisances(design, learner, findings))

    def settled(self, treatment: Treatment) -> "DoublyRobust":
        return self

    def moments(self, design: Design) -> Moments:
        raise NotImplementedError

    def nuisances(
        self, design: Design, learner: "Learner", findings: Findings
    ) -> list[NuisanceFit]:
        """Fit the nuisances. The effect is grown from the first fit, and any others serve
        `scores`."""
        return [learner.nuisances(design, self.moments(design))]

    def scores(self, fits: list[NuisanceFit], contrast: int) -> Scores:
        """Make a contrast's scores. For a change of dose, the baseline is the outcome as it was."""
        fit = fits[0]
        effect = fit.score(contrast, fit.pseudo_outcome[contrast])
        applied = fit.nuisances.applied[contrast] * fit.moments.unit**2
        return {
            EFFECT: effect,
            ATE: effect,
            BASELINE: effect.of(fit.design.outcome[fit.scored]),
            NU2: effect.of(2 * applied - fit.representer[contrast] ** 2),
        }

    def unadjusted(self, fits: list[NuisanceFit], contrast: int) -> Score | None:
        """Return the same effect with no covariate, if that is plain enough for a reader to
        expect."""
        return None

    def reads_between_doses(self, dose: Array) -> bool:
        """Tell whether the effect rests on the outcome between the doses that occur."""
        return True


def section_lines(scores: Scores, section: str, level: float) -> list[Line]:
    return [
        score.estimate().line(section, label.partition("/")[2], level)
        for label, score in scores.items()
        if label.startswith(f"{section}/")
    ]


def relative_lines(scores: Scores, level: float) -> list[Line]:
    """Make the rows of the baseline and the lift, which is blank unless that is surely above
    zero."""
    baseline, lift = scores[BASELINE].estimate(), Line("relative", "lift")
    if baseline.value > SURE_BASELINE * baseline.error:
        lift = (scores[ATE] / scores[BASELINE]).estimate().line("relative", "lift", level)
    return [replace(baseline.line("relative", "baseline_mean", level), p_value=np.nan), lift]


def weighted_by(score: Score, denominator: Array) -> Score:
    """Weigh each row of a ratio by its denominator's mean at the row's targets."""
    return replace(score, weights=score.weights * np.abs(denominator) / np.abs(denominator).mean())


@dataclass(frozen=True, kw_only=True)
class Wrapping(DoublyRobust):
    base: DoublyRobust

    @property
    def plain(self) -> DoublyRobust:
        """Return the estimand whose wording takes `outcome_name`."""
        return self.base

    def outcome_name(self, schema: Schema) -> str:
        """Say what the effect is on."""
        return schema.outcome

    @property
    def options(self) -> dict[str, Any]:
        return self.base.options | super().options

    @property
    def roles(self) -> dict[str, Role]:
        return self.base.roles

    @property
    def traits(self) -> Traits:
        return self.base.traits

    def read_treatment(self, columns: RoleColumns) -> Treatment:
        return self.base.read_treatment(columns)

    def settled(self, treatment: Treatment) -> DoublyRobust:
        return replace(self, base=self.base.settled(treatment))

    def pose(self, columns: RoleColumns, treatment: Treatment) -> EncodedQuestion:
        return self.base.pose(columns, treatment)

    def contrasts(self, treatment: Treatment) -> list[str]:
        return self.base.contrasts(treatment)

    def scores(self, fits: list[NuisanceFit], contrast: int) -> Scores:
        return self.base.scores(fits, contrast)

    def unadjusted(self, fits: list[NuisanceFit], contrast: int) -> Score | None:
        return self.base.unadjusted(fits, contrast)

    def check(self, design: Design, scores: list[Scores], findings: Findings) -> None:
        self.base.check(design, scores, findings)

    def lines(self, scores: Scores, level: float) -> list[Line]:
        return self.base.lines(scores, level)

    def reads_between_doses(self, dose: Array) -> bool:
        return self.base.reads_between_doses(dose)

    def title(self, schema: Schema, contrast: int) -> str:
        return self.plain.title(replace(schema, outcome=self.outcome_name(schema)), contrast)

    def description(self, schema: Schema) -> str:
        plain = self.plain.description(replace(schema, outcome=self.outcome_name(schema)))
        return f"{plain}, on {self.outcome_name(schema)}" if self.traits.compares_arms else plain
