"""The effect on one cause's cumulative incidence, or on the time lost to it, when others compete.

Only true dropouts are censored. To censor a competing event would describe a world without it.
"""

from dataclasses import dataclass, replace
from functools import partial

from drrf_cli.columns.design import Design
from drrf_cli.columns.roles import Role
from drrf_cli.columns.schema import Schema
from drrf_cli.findings import Findings, InputError
from drrf_cli.studies.estimand import Estimand
from drrf_cli.studies.learner import Learner, NuisanceFit
from drrf_cli.studies.survival.endings import read_causes
from drrf_cli.studies.survival.estimand import Survival
from drrf_cli.studies.wrapping import Wrapping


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
    def plain(self) -> Estimand:
        return self.base.base

    def nuisances(self, design: Design, learner: Learner, findings: Findings) -> list[NuisanceFit]:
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
