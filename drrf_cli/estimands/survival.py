"""The effect on the restricted mean survival time up to a horizon, or on surviving to it."""

import math
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design, Traits
from drrf_cli.design.fixed_roles import numbers, require_all
from drrf_cli.design.posing import Posed, RoleColumns
from drrf_cli.design.roles import Role
from drrf_cli.design.schema import Schema
from drrf_cli.design.sizes import FEW_EVENTS
from drrf_cli.design.treatment import Treatment
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.estimands.learner import Learner, NuisanceFit
from drrf_cli.estimands.wrapping import Wrapping
from drrf_cli.files.columns import FLAG, Cells, read_numbers
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings, InputError, counted, quote

# Few are followed if this fraction of the rows had under this probability of staying uncensored.
THIN_FRACTION, THIN_PROBABILITY = 0.1, 0.1
# A suggested horizon keeps a wider margin, so that it does not draw the same warning.
AMPLE_PROBABILITY = 0.2


def read_event(sheet: Sheet, column: int) -> Cells:
    values = read_numbers(sheet, column, FLAG, ": 1 or yes for an event, 0 or no for censoring")
    problem = "is not 1 (the event was seen) or 0 (the row was censored). Recode the column."
    return require_all(sheet, column, values, lambda seen: np.isin(seen, (0, 1)), problem)


@dataclass(frozen=True, kw_only=True)
class Survival(Wrapping):
    event: str
    horizon: float
    survival: str | None

    kind, wraps = "survival", ("cate", "marginal", "shift", "policy")
    why_one_outcome = "--event says how one time ended"

    def __post_init__(self) -> None:
        if self.event is None:
            raise InputError("--horizon and --survival need --event, which says who had the event.")
        if self.horizon is None:
            raise InputError(
                "--event needs --horizon, the time up to which the effect is measured."
            )
        if not (isinstance(self.horizon, Real) and 0 < self.horizon < math.inf):
            raise InputError(f"--horizon must be a time above 0, not {quote(self.horizon)}.")

    @property
    def roles(self) -> dict[str, Role]:
        problem = "is a negative time. With --event, the outcome is the time from the start."
        times = Role(numbers(lambda time: time >= 0, problem))
        return self.base.roles | {"outcome": times, "event": Role(read_event)}

    @property
    def traits(self) -> Traits:
        return replace(self.base.traits, has_whole_response=False)

    def settled(self, treatment: Treatment) -> Estimand:
        return replace(self, base=self.base.settled(treatment), survival=self.survival or "mean")

    def seen(self, roles: dict[str, Array]) -> Array:
        """The events up to the horizon. A row followed so far is complete without one."""
        return (roles["event"] == 1) & (roles["outcome"] <= self.horizon)

    def pose(self, columns: RoleColumns, treatment: Treatment) -> Posed:
        values, times, horizon = columns.values, columns.values["outcome"], self.horizon
        if horizon > times.max() and not values["event"][times == times.max()].all():
            raise InputError(
                f"--horizon {horizon:g} is past the longest follow-up in "
                f"{quote(columns.names['outcome'])}, {times.max():g}. Give a shorter one, in the "
                "same unit."
            )
        if not (events := int(np.sum(self.seen(values) * values.get("counts", 1)))):
            raise InputError(
                f"No event is seen up to --horizon {horizon:g}. Check --event and the unit."
            )
        if events < FEW_EVENTS:
            columns.findings.warn(
                "few_events",
                f"Only {counted(events, 'event')} came by the horizon, so intervals may be too "
                "narrow. Add data, or use a later --horizon.",
                self.event,
            )
        return replace(self.base.pose(columns, treatment), response=np.minimum(times, horizon))

    def informative_rows(self, design: Design) -> Array:
        return (seen := self.seen(design.roles)) != np.median(seen)

    def nuisances(self, design: Design, learner: Learner, findings: Findings) -> list[NuisanceFit]:
        from drrf_cli.design.shards import in_each_shard
        from drrf_cli.estimator.auto.censoring import Uncensored, uncensor

        horizon, as_chance = float(self.horizon), self.survival == "chance"
        crossfit, outcome = learner.crossfit, np.empty(len(design.sample))

        def complete(shard: Design) -> Uncensored:
            times, seen = shard.response, self.seen(shard.roles)
            return uncensor(crossfit(shard), times, seen, horizon, as_chance, THIN_FRACTION)

        for rows, whole in in_each_shard("Censoring", complete, design):
            outcome[rows] = whole.outcome
        if len(whole.times) and whole.followed[-1] < THIN_PROBABILITY:
            earlier = whole.times[np.argmax(whole.followed < AMPLE_PROBABILITY)]
            findings.warn(
                "few_followed",
                f"Few are followed to the horizon: {THIN_FRACTION:.0%} of the rows had a "
                f"probability of {whole.followed[-1]:.0%} or less of staying uncensored until "
                f"{horizon:g}, so their outcomes are extrapolated. Try --horizon {earlier:g}.",
            )
        uncensored = design.with_outcome(outcome, span=1.0 if as_chance else horizon)
        return self.base.nuisances(uncensored, learner, findings)

    def outcome_name(self, schema: Schema) -> str:
        mean = "the restricted mean time without the event, up to"
        what = "the probability of no event by" if self.survival == "chance" else mean
        return f"{what} {schema.outcome} = {self.horizon:g}"

    def assumptions(self, schema: Schema) -> str:
        return (
            f"{self.base.assumptions(schema)} Censoring must also say nothing of a row's time to "
            "the event, given its treatment, targets and controls."
        )
