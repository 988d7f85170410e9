"""The effect of moving each row's dose a little, in the direction that a policy gives it."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.columns.design import Design
from drrf_cli.columns.fixed_roles import numbers
from drrf_cli.columns.posing import Posed, RoleColumns
from drrf_cli.columns.roles import Role
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.treatment import Treatment
from drrf_cli.findings import InputError
from drrf_cli.studies.dose.marginal import slope
from drrf_cli.studies.estimand import Estimand
from drrf_cli.studies.learner import Moments
from drrf_cli.wording import quote


@dataclass(frozen=True, kw_only=True)
class Incremental(Estimand):
    policy_direction: str

    kind, wants_dose = "policy", "--policy"

    def __post_init__(self) -> None:
        if self.policy_direction is None:
            raise InputError(
                "--estimand policy needs --policy, the column of each row's direction."
            )

    @property
    def roles(self) -> dict[str, Role]:
        problem = "is not a direction from -1 to 1. Rescale the policy."
        return {
            "policy_direction": Role(
                numbers(lambda p: np.abs(p) <= 1, problem), is_adjusted_for=True
            )
        }

    def pose(self, columns: RoleColumns, treatment: Treatment) -> Posed:
        if not columns.values["policy_direction"].any():
            raise InputError(
                f"The policy {quote(self.policy_direction)} is 0 in every row: it has no effect."
            )
        return super().pose(columns, treatment)

    def moments(self, design: Design) -> Moments:
        return Moments(
            [slope(design.roles["policy_direction"])], unit=1 / design.dose_scaling.scale
        )

    def title(self, schema: Schema, contrast: int) -> str:
        change = f"moving {schema.treatment} in the direction {self.policy_direction}"
        return f"Effect on {schema.outcome} of {change}"
