"""What both estimands of a panel share: their roles, their traits and their refusals."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.columns.design import Positivity, Traits
from drrf_cli.columns.posing import Posed, RoleColumns
from drrf_cli.columns.roles import COVARIATES, Role
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.treatment import Treatment
from drrf_cli.files.columns import read_labels
from drrf_cli.findings import InputError
from drrf_cli.inference.score import Scores
from drrf_cli.studies.estimand import Estimand
from drrf_cli.studies.learner import NuisanceFit
from drrf_cli.studies.panel.arranging import EVENT_TIME, PanelTreatment
from drrf_cli.studies.panel.axes import read_units
from drrf_cli.studies.panel.periods import read_periods

# A category among the controls may have a level for every so many units, within these bounds.
UNITS_PER_LEVEL, LEVEL_RANGE = 5, (12, 200)


@dataclass(frozen=True, kw_only=True)
class Panel(Estimand):
    unit: str
    time: str
    cross_sections: bool = False  # Whether a unit has several rows in a period.

    needs_auto, needs_memory = True, True

    def __post_init__(self) -> None:
        if self.time is None:
            raise InputError("--unit needs --time, the column of each row's period.")
        if self.unit is None:
            raise InputError(
                "--time needs --unit, the column of who is followed or of the group that is "
                "sampled. To adjust for time alone, name it in --controls."
            )

    @property
    def roles(self) -> dict[str, Role]:
        shared = ("--controls", "--exclude", "--cluster")
        why = "An effect for each unit cannot be told from its noise: use what describes the units."
        return {
            "unit": Role(read_units, shares_with=(*shared, "--treatment"), why_no_covariate=why),
            "cluster": Role(read_labels, shares_with=(*shared, *COVARIATES), stays_a_control=True),
            "time": Role(read_periods, shares_with=(*shared, *COVARIATES)),
        }

    @property
    def traits(self) -> Traits:
        return Traits(
            positivity=Positivity.NONE, compares_changes=True, derived_targets=(EVENT_TIME,)
        )

    def pose(self, columns: RoleColumns, treatment: Treatment) -> Posed:
        assert isinstance(treatment, PanelTreatment)
        posed, units = super().pose(columns, treatment), treatment.units
        independent = len(units.places) if self.cross_sections else len(units)
        return replace(
            posed,
            clusters=treatment.clusters,
            units=None if self.cross_sections else units.places,
            most_levels=int(np.clip(independent // UNITS_PER_LEVEL, *LEVEL_RANGE)),
        )

    def scores(self, fits: list[NuisanceFit], contrast: int) -> Scores:
        return fits[0].own[contrast]

    def refusal(self, command: str, schema: Schema) -> str | None:
        return {
            "policy": f"These effects hold only for {self.population(schema)}, so they cannot say "
            "whom else to treat. Use `drrf curve` to see where they were large.",
            "sensitivity": "Its bounds are for a confounder of levels, which a panel removes. What "
            "can go wrong here is a difference in trends: see `drrf summary`, and docs/panels.md.",
        }.get(command)
