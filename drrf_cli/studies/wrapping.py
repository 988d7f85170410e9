"""An estimand that changes the response, and leaves the rest to another."""

from dataclasses import dataclass, replace
from typing import Any

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design, Traits
from drrf_cli.columns.posing import Posed, RoleColumns
from drrf_cli.columns.roles import Role
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.treatment import Treatment
from drrf_cli.findings import Findings
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import Score, Scores
from drrf_cli.studies.estimand import Estimand
from drrf_cli.studies.learner import NuisanceFit


@dataclass(frozen=True, kw_only=True)
class Wrapping(Estimand):
    base: Estimand

    @property
    def plain(self) -> Estimand:
        """The one whose wording takes `outcome_name`."""
        return self.base

    def outcome_name(self, schema: Schema) -> str:
        """What the effect is on."""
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

    def settled(self, treatment: Treatment) -> Estimand:
        return replace(self, base=self.base.settled(treatment))

    def pose(self, columns: RoleColumns, treatment: Treatment) -> Posed:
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
