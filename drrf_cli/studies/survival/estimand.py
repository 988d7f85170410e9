"""The effect on a restricted mean survival time, on survival, or on a cumulative incidence.

Only true dropouts are censored. To censor a competing event would describe a world without it.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design, Traits
from drrf_cli.columns.fixed_roles import numbers
from drrf_cli.columns.role_columns import EncodedQuestion, RoleColumns
from drrf_cli.columns.roles import Kind, Role
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.sizes import FEW_EVENTS
from drrf_cli.columns.treatment import Treatment
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.inference.score import Scores
from drrf_cli.studies.estimand import DoublyRobust, Wrapping
from drrf_cli.studies.scored import NuisanceFit
from drrf_cli.studies.survival.endings import (
    CENSORED,
    EVENT,
    check_covariates,
    check_unused,
    count_endings,
    read_causes,
    read_flag,
)
from drrf_cli.wording import counted, quote

if TYPE_CHECKING:
    from drrf_cli.studies.learner import Learner

# Few are followed if this fraction of the rows had under this probability of staying uncensored.
THIN_FRACTION, THIN_PROBABILITY = 0.1, 0.1
# A suggested horizon keeps a wider margin, so that it does not draw the same warning.
AMPLE_PROBABILITY = 0.2
STILL_AT_RISK = (
    " Censored rows are taken to be still at risk. If some could no longer have the event, as "
    "after a death, give those a code of their own and use --cause."
)


@dataclass(frozen=True, kw_only=True)
class Survival(Wrapping):
    """A row that ends by a competing event counts as one that never has the event."""

    event: str | None
    censored: str | None = None
    horizon: float
    survival: str | None

    kind, wraps = "survival", ("cate", "marginal", "shift", "policy")
    why_one_outcome = "--event or --censored says how one time ended"

    def __post_init__(self) -> None:
        if self.event is None and self.censored is None:
            raise InputError(
                "--horizon and --survival need --event or --censored to say who had the event."
            )
        if self.event is not None and self.censored is not None:
            raise InputError(
                "Give --event (1 where the event was seen) or --censored (1 where it was not), "
                "not both: each says all that the other does."
            )
        if self.horizon is None:
            raise InputError(
                f"--{self.status} needs --horizon, the time up to which the effect is measured."
            )
        if not (isinstance(self.horizon, Real) and 0 < self.horizon < math.inf):
            raise InputError(f"--horizon must be a time above 0, not {quote(self.horizon)}.")

    @property
    def status(self) -> str:
        """Name the role of the column that says how each time ended. Either is read as endings."""
        return "censored" if self.event is None else "event"

    @property
    def span(self) -> float:
        """Return the outcome of a row that does not have the event by the horizon."""
        return 1.0 if self.survival == "chance" else float(self.horizon)

    @property
    def roles(self) -> dict[str, Role]:
        problem = (
            f"is a negative time. With --{self.status}, the outcome is the time from the start."
        )
        times = Role(numbers(lambda time: time >= 0, problem))
        status = Role(partial(read_flag, marks_event=self.status == "event"), Kind.STATUS)
        return self.base.roles | {"outcome": times, self.status: status}

    @property
    def traits(self) -> Traits:
        return replace(self.base.traits, has_whole_response=False)

    def settled(self, treatment: Treatment) -> DoublyRobust:
        return replace(self, base=self.base.settled(treatment), survival=self.survival or "mean")

    def endings(self, roles: dict[str, Array]) -> Array:
        """Return the endings up to the horizon. A row that is followed so far is complete without
        one."""
        return np.where(roles["outcome"] <= self.horizon, roles[self.status], CENSORED)

    def pose(self, columns: RoleColumns, treatment: Treatment) -> EncodedQuestion:
        values, times, horizon = columns.values, columns.values["outcome"], self.horizon
        name, cells = columns.names[self.status], columns.cells[self.status]
        counts, findings = values.get("counts", 1.0), columns.findings
        if horizon > times.max() and not values[self.status][times == times.max()].all():
            raise InputError(
                f"--horizon {horizon:g} is past the longest follow-up in "
                f"{quote(columns.names['outcome'])}, {times.max():g}. Give a shorter one, in the "
                "same unit."
            )
        if not (events := int(np.sum((self.endings(values) == EVENT) * counts))):
            which = cells.labels[EVENT].removeprefix("events")
            raise InputError(
                f"No event{which} is seen up to --horizon {horizon:g}. "
                f"Check --{self.status} and the unit."
            )
        each = count_endings(replace(cells, values=values[self.status]), treatment, counts)
        # No data can tell a dropout from a competing event that was coded as one.
        is_cut_short = (values[self.status] == CENSORED) & (times < horizon)
        may_hide = bool(is_cut_short.any() and values[self.status].max() <= EVENT)
        findings.notice("endings", f"By {quote(name)}, {each}.{STILL_AT_RISK * may_hide}", name)
        if events < FEW_EVENTS:
            findings.report(
                "few_events",
                f"Only {counted(events, 'event')} came by the horizon, so effects are imprecise. "
                "Add data, or use a later --horizon.",
                name,
            )
        check_unused(columns)
        return replace(self.base.pose(columns, treatment), response=np.minimum(times, horizon))

    def uncensored(self, design: Design, learner: "Learner", findings: Findings) -> Array:
        """Return each row's pseudo-outcome."""
        from drrf_cli.studies.survival.censoring import FollowUp, uncensor

        horizon, as_chance = float(self.horizon), self.survival == "chance"
        endings = self.endings(design.roles)
        follow_up = FollowUp(design.response, endings == EVENT, endings > EVENT, horizon)
        found = uncensor(learner.crossfit(design), follow_up, as_chance, AMPLE_PROBABILITY)
        followed, earlier = np.quantile(found[1:], THIN_FRACTION, axis=1, method="lower")
        if followed < THIN_PROBABILITY:
            findings.report(
                "few_followed",
                f"Few are followed to the horizon: {THIN_FRACTION:.0%} of the rows had a "
                f"probability of {followed:.0%} or less of staying uncensored until "
                f"{horizon:g}, so their outcomes are extrapolated. Try --horizon {earlier:g}.",
                remedy=Remedy(set={"horizon": float(f"{earlier:g}")}) if earlier else None,
            )
        return found[0]

    def nuisances(
        self, design: Design, learner: "Learner", findings: Findings
    ) -> list[NuisanceFit]:
        whole = design.with_outcome(self.uncensored(design, learner, findings), self.span)
        return self.base.nuisances(whole, learner, findings)

    def check(self, design: Design, scores: list[Scores], findings: Findings) -> None:
        super().check(design, scores, findings)
        check_covariates(design, findings)

    def is_harm(self, schema: Schema) -> bool:
        """Tell that it is none: the outcome is the time without the event, whatever it is
        called."""
        return False

    def outcome_name(self, schema: Schema) -> str:
        mean = "the restricted mean time without the event, up to"
        what = "the probability of no event by" if self.survival == "chance" else mean
        return f"{what} {schema.outcome} = {self.horizon:g}"

    def assumptions(self, schema: Schema) -> str:
        return (
            f"{self.base.assumptions(schema)} Censoring must also say nothing of a row's time to "
            "the event, given its treatment, targets and controls, and every row must have been "
            "followed from time 0."
        )


@dataclass(frozen=True, kw_only=True)
class Competing(Wrapping):
    base: Survival
    cause: str

    kind, wraps = "competing", ("survival",)
    why_one_outcome = Survival.why_one_outcome

    def __post_init__(self) -> None:
        if not isinstance(self.base, Survival) or self.base.event is None:
            raise InputError(
                "--cause needs --horizon and --event: a column with each row's kind of event, in "
                "which 0 is censored."
            )
        object.__setattr__(self, "cause", str(self.cause))  # Python may give a number.

    @property
    def roles(self) -> dict[str, Role]:
        roles, read = self.base.roles, partial(read_causes, cause=self.cause)
        return roles | {"event": replace(roles["event"], read=read)}

    @property
    def plain(self) -> DoublyRobust:
        return self.base.base

    def nuisances(
        self, design: Design, learner: "Learner", findings: Findings
    ) -> list[NuisanceFit]:
        span = self.base.span
        lost = span - self.base.uncensored(design, learner, findings)
        return self.plain.nuisances(design.with_outcome(lost, span), learner, findings)

    def is_harm(self, schema: Schema) -> bool:
        return True

    def outcome_name(self, schema: Schema) -> str:
        event, end = (
            f"{self.base.event} = {self.cause}",
            f"{schema.outcome} = {self.base.horizon:g}",
        )
        if self.base.survival == "chance":
            return f"the cumulative incidence of {event} by {end}"
        return f"the restricted mean time lost to {event}, up to {end}"

    def assumptions(self, schema: Schema) -> str:
        return (
            f"{self.base.assumptions(schema)} The effect is a total one: a treatment that prevents "
            "competing events leaves more rows to have this one."
        )
