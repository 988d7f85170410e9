"""The kinds of column that a role can hold. A role gets its checks by declaring its kind."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

from drrf_cli.wording import quote


class Kind(Enum):
    """The value is what messages call such a column."""

    OUTCOME = "outcome"  # An amount that the treatment may change: also a time, or a denominator.
    STATUS = "status"  # A flag or a label that the treatment may change, as how a time ended.
    EARLIER = "earlier outcome"
    TREATMENT = "treatment"
    INSTRUMENT = "instrument"
    RUNNING = "running variable"

    @property
    def is_amount(self) -> bool:
        """Whether a slip, or a code for no answer, can pass for one of its values."""
        return self not in (Kind.STATUS, Kind.INSTRUMENT)

    @property
    def is_response(self) -> bool:
        """Whether it enters the response, so that no covariate may give it away."""
        return self in (Kind.OUTCOME, Kind.STATUS, Kind.EARLIER)


@dataclass(frozen=True)
class Part:
    """The column that plays a role."""

    name: str
    kind: Kind

    def called(self, among: Iterable["Part"]) -> str:
        """By name too, where its kind would not tell which is meant."""
        alike = sum(other.kind is self.kind for other in among)
        return f"the {self.kind.value}" + f" {quote(self.name)}" * (alike > 1)
