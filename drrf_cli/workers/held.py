"""Values that stay where they were made, on disk or on a cluster: one for each shard of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from drrf_cli.workers.threads import Result

# Further arguments that differ by shard. A short list leaves the later shards out.
Along: TypeAlias = Sequence["Held | list[Any]"]


class Held(Protocol):
    """Held values. Both methods call `function(the shard's value, *its values of along,
    *shared)`."""

    def __len__(self) -> int: ...

    def map(
        self, stage: str, function: Callable[..., Result], *shared: Any, along: Along = ()
    ) -> Iterator[Result]:
        """Bring the results here, in order."""

    def then(
        self, stage: str, function: Callable[..., Any], *shared: Any, along: Along = ()
    ) -> "Held":
        """Hold the results in their turn."""


@dataclass
class InMemory:
    """Values that this process holds."""

    values: list[Any]

    def __len__(self) -> int:
        return len(self.values)

    def map(
        self, stage: str, function: Callable[..., Result], *shared: Any, along: Along = ()
    ) -> Iterator[Result]:
        others: list[Any] = [each.values if isinstance(each, InMemory) else each for each in along]
        return (function(*values, *shared) for values in zip(self.values, *others, strict=False))

    def then(
        self, stage: str, function: Callable[..., Any], *shared: Any, along: Along = ()
    ) -> Held:
        return InMemory([*self.map(stage, function, *shared, along=along)])


def first_of(held: Held, stage: str) -> Any:
    """Fetch the first shard's value."""
    (value,) = held.map(stage, lambda value, _: value, along=[[None]])
    return value
