"""What both estimands of a panel share: their roles, their order of rows, and their clusters."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.column_reader import as_groups
from drrf_cli.design.design import Traits
from drrf_cli.design.group_evidence import is_nested
from drrf_cli.design.panels import Axis, read_units
from drrf_cli.design.periods import read_periods
from drrf_cli.design.posing import Posed, RoleColumns
from drrf_cli.design.roles import COVARIATES, Role
from drrf_cli.design.schema import Schema
from drrf_cli.design.sizes import check_outcome
from drrf_cli.design.treatment import Treatment
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.estimands.learner import NuisanceFit
from drrf_cli.findings import InputError, counted, quote
from drrf_cli.scores.linear import Scores

EVENT_TIME = "event_time"
LEAST_UNITS = 6  # With fewer, errors by unit would have next to no degrees of freedom.
# A category among the controls may have a level for every so many units, within these bounds.
UNITS_PER_LEVEL, LEVEL_RANGE = 5, (12, 200)


def axes(columns: RoleColumns) -> tuple[Axis, Axis]:
    units, periods = (
        Axis.of(columns.names[role], replace(columns.cells[role], values=columns.values[role]))
        for role in ("unit", "time")
    )
    return units, periods


def choose_clusters(columns: RoleColumns, units: Axis, rows_will_do: bool) -> Array:
    """The units, or the user's clusters if they are coarser, or with too few units something finer.

    `rows_will_do` if the estimator has no other way to measure the error of so few units.
    """
    findings, values, name = columns.findings, columns.values, quote(units.name)
    given = as_groups(values["cluster"]) if "cluster" in values else None
    is_coarser = given is not None and is_nested(units.places, given)
    if given is not None and not given.any():
        raise InputError(f"--cluster {quote(columns.names['cluster'])} is one cluster. Drop it.")
    if rows_will_do and len(units) < LEAST_UNITS:
        by = "row" if given is None or is_coarser else quote(columns.names["cluster"])
        findings.notice(
            "few_units",
            f"{name} has only {counted(len(units), 'unit')}, so errors go by {by}. They leave out "
            "any shock that hits a whole unit in a period.",
            units.name,
        )
        return np.arange(len(units.places)) if given is None or is_coarser else given
    if given is None:
        return units.places
    cluster = quote(columns.names["cluster"])
    if not is_coarser:
        findings.notice(
            "clustered_by_unit",
            f"Errors are clustered by {name}, since some of its units span several of {cluster}.",
            columns.names["cluster"],
        )
        return units.places
    if given.max() + 1 < min(LEAST_UNITS, len(units)):
        raise InputError(
            f"--cluster {cluster} gives {counted(int(given.max()) + 1, 'cluster')}, and errors "
            f"need at least {LEAST_UNITS}. Drop it, to cluster by {name}."
        )
    return given


@dataclass(frozen=True, kw_only=True)
class Panel(Estimand):
    unit: str
    time: str
    cross_sections: bool = False  # Whether a unit has several rows in a period.

    needs_auto = True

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
            "time": Role(read_periods, shares_with=(*shared, *COVARIATES)),
        }

    @property
    def traits(self) -> Traits:
        return Traits(can_shard=False, has_own_comparison=True, derived_targets=(EVENT_TIME,))

    def posed(
        self, columns: RoleColumns, treatment: Treatment, kept: Array, rows_will_do: bool
    ) -> Posed:
        """The kept rows go in order of cluster, unit and period, whatever the file's order."""
        columns.keep(np.flatnonzero(kept))
        units, periods = axes(columns)
        clusters = choose_clusters(columns, units, rows_will_do)
        keys = [columns.values["outcome"]] * self.cross_sections + [periods.places, units.places]
        order = np.lexsort(keys if clusters.max() + 1 == len(clusters) else [*keys, clusters])
        columns.keep(order)
        treatment, outcome = treatment.take(kept).take(order), columns.values["outcome"]
        check_outcome(columns.names["outcome"], outcome, columns.findings)
        independent = len(outcome) if self.cross_sections else len(units)
        most_levels = int(np.clip(independent // UNITS_PER_LEVEL, *LEVEL_RANGE))
        return Posed(
            treatment,
            treatment,
            outcome,
            clusters=clusters[order],
            units=None if self.cross_sections else units.places[order],
            most_levels=most_levels,
        )

    def scores(self, fits: list[NuisanceFit], contrast: int) -> Scores:
        return fits[0].own_scores[contrast]

    def refusal(self, command: str, schema: Schema) -> str | None:
        return {
            "policy": f"These effects hold only for {self.population(schema)}, so they cannot say "
            "whom else to treat. Use `drrf curve` to see where they were large.",
            "sensitivity": "Its bounds are for a confounder of levels, which a panel removes. What "
            "can go wrong here is a difference in trends: see `drrf summary`, and docs/panels.md.",
        }.get(command)
