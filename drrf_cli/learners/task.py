"""What every method is given, and what it gives back."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.effect.curve import EffectForest
from drrf_cli.forest.bins import Bins
from drrf_cli.forest.rows import Rows
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.moments import Moment
from drrf_cli.learners.nuisances import Basis, Nuisances


@dataclass(kw_only=True)
class Task:
    """A sample with its folds and binned targets, and one moment for each contrast."""

    cross: Crossfit
    bins: Bins
    rows: Rows
    moments: list[Moment]
    treated_moments: list[Moment]
    trees: int | None
    min_leaf: int | None
    wants_representers: bool = True


@dataclass
class SecondStage:
    """A forest, its out-of-bag effect and error at the scored rows, and what was chosen."""

    effect: EffectForest
    out_of_bag: Array
    out_of_bag_error: Array
    choices: dict[str, str]

    def widened(self, allowance: float) -> "SecondStage":
        """For a bias that all rows may share. The bags take it with alternate signs."""
        if not allowance:
            return self
        forest = self.effect.forest
        shifts = np.resize([allowance, -allowance], forest.bags)
        forest = replace(forest, intercepts=forest.intercepts + shifts - shifts.mean())
        errors = np.hypot(self.out_of_bag_error, allowance)
        return replace(self, effect=replace(self.effect, forest=forest), out_of_bag_error=errors)

    def scaled(self, factor: float) -> "SecondStage":
        return replace(
            self,
            effect=self.effect.scaled(factor),
            out_of_bag=self.out_of_bag * factor,
            out_of_bag_error=self.out_of_bag_error * factor,
        )


class Method(Protocol[Basis]):
    def nuisances(self, task: Task) -> Nuisances[Basis]: ...

    def effect(self, task: Task, nuisances: Nuisances[Basis], contrast: int) -> SecondStage: ...
