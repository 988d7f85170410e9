"""The training rows' scores, from which every analysis of a model is made."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.findings import InputError
from drrf_cli.inference.estimate import Estimate
from drrf_cli.inference.regression import jackknife_regression
from drrf_cli.inference.score import ATE, EFFECT, Score, Scores

NO_SCORES = (
    "This model was exported without its training rows and their scores, so it serves only "
    "predict, ci and explain on new rows. Use the model that `drrf fit` wrote."
)
NO_CELLS = np.zeros(1, int)
CellScores = Callable[["Training"], Iterable[tuple[Score, Array]]]


@dataclass(kw_only=True)
class Training:
    """The scored rows, in order of their cluster. Arrays of two axes are contrasts × rows."""

    scores: list[Scores]  # Of each contrast.
    rows: Array
    treatment: Array
    outcome: Array  # By which, with the targets, a row is known again. NaN before format 3.
    targets: Array  # Targets × rows.
    representer: Array
    residual: Array
    effect: Array  # Out of bag.
    std_error: Array

    def score(self, contrast: int = 0, label: str = EFFECT) -> Score:
        return self.scores[contrast][label]

    def average(self, contrast: int = 0) -> Score:
        return self.scores[contrast][ATE]

    def with_effects(self, each: Sequence[Array]) -> "Training":
        """Give the rows each contrast's effects and errors, as 2 × rows, or as 2 × 1 for all."""
        effect, error = np.broadcast_to(np.swapaxes(each, 0, 1), (2, *self.effect.shape))
        return replace(self, effect=effect, std_error=error)

    @property
    def pseudo_outcome(self) -> Array:
        return np.array([scores[EFFECT].numerator for scores in self.scores])

    # What follows also serves rows that are kept in shards, of which it holds one at a time.

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def totals(self) -> list[Scores]:
        """Return scores that give the averages over all rows. Their entries may be sums of rows."""
        return self.scores

    @property
    def cluster_count(self) -> int:
        return int(self.totals[0][EFFECT].clusters[-1]) + 1

    @property
    def first_part(self) -> "Training":
        """Return a random sample of the rows, if not all."""
        return self

    def parts(self) -> Iterator["Training"]:
        """Yield the rows in parts. All number their clusters alike, so one may lack some
        numbers."""
        yield self

    def by_cell(self, ask: CellScores, cells: int) -> list[tuple[Score, Array]]:
        """Return scores over all rows, with each entry's cell. `ask` gives them for one part."""
        return list(ask(self))

    def pooled(self, ask: Callable[["Training"], Iterable[Score]]) -> list[Score]:
        found = self.by_cell(lambda part: ((score, NO_CELLS) for score in ask(part)), 1)
        return [score for score, _ in found]

    def in_order(self) -> Iterator["Training"]:
        """Yield parts that each hold a run of the input's rows."""
        yield self

    @property
    def are_at_hand(self) -> bool:
        return True


class NoTraining(Training):
    """A slim model's. Whatever asks for its rows is refused, so no command can forget to check."""

    def __init__(self) -> None:
        pass

    def __repr__(self) -> str:
        return "NoTraining()"

    @property
    def are_at_hand(self) -> bool:
        return False

    def __getattr__(self, name: str) -> Any:
        raise InputError(NO_SCORES) if name in Training.__annotations__ else AttributeError(name)


def regression_over_parts(
    training: Training, contrast: int, design_at: Callable[[Training, Array | slice], Array]
) -> list[Estimate]:
    """Regress the compared rows' scores. `design_at` is given a part, and those of its rows."""

    def parts() -> Iterator[tuple[Array, Score]]:
        for part in training.parts():
            score, rows = part.score(contrast).compared_rows()
            yield design_at(part, rows), score

    return jackknife_regression(parts, training.cluster_count)


@dataclass
class Diagnostic:
    contrast: int
    section: str
    term: str
    value: float
