"""What every cross-fitted learner is given: a sample with its folds, and the moments."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.effect.rough_curves import BinnedTargets
from drrf_cli.forest.rows import deal_folds
from drrf_cli.learners.moments import Moment
from drrf_cli.sample import Sample
from drrf_cli.seeds import Stream, child_seed
from drrf_cli.workers.threads import Workers

# More folds leave more rows to learn from, and cost time in proportion.
MOST_FOLDS, USUAL_FOLDS, LEAST_FOLDS = 10, 6, 4
SMALL_ROWS = 1500  # Up to here there are the most,
RARE_ARM_ROWS = 300  # and also with an arm this small,
MOST_SCARCE_ROWS = 100_000  # unless ten fits of this many rows would take too long.
LARGE_ROWS = 15_000  # Past here a quarter of the rows can be spared.
WARNING_FILTERS = threading.Lock()  # Two fits that run side by side take turns with them.


@dataclass
class Crossfit:
    """The sample with its folds, and a count of the lassos that did not converge."""

    sample: Sample
    seed: np.random.SeedSequence
    workers: Workers
    given_folds: Array | int | None = None  # Each row's fold, or how many there are to be.
    failures: int = 0

    @cached_property
    def folds(self) -> Array:
        if isinstance(self.given_folds, np.ndarray):
            return self.given_folds
        # Small samples and rare arms cannot spare rows. Even counts keep two cores busy.
        rows = len(self.sample)
        arms = np.bincount(self.sample.treatment.astype(np.intp)) if self.sample.arms else [rows]
        scarce = rows <= SMALL_ROWS or (min(arms) <= RARE_ARM_ROWS and rows <= MOST_SCARCE_ROWS)
        usual = MOST_FOLDS if scarce else USUAL_FOLDS if rows <= LARGE_ROWS else LEAST_FOLDS
        count = self.given_folds or usual
        rng = np.random.default_rng(child_seed(self.seed, Stream.FOLDS))
        return deal_folds(self.sample.clusters, count, rng, self.sample.treatment)

    @property
    def fold_numbers(self) -> range:
        return range(int(self.folds.max()) + 1)

    def fill_folds(
        self,
        stage: str,
        fit_fold: Callable[..., Array],
        numbers: range,
        shared: tuple[Any, ...],
        values: Array,
    ) -> None:
        """Put the held-out values of `fit_fold(fold, folds, *shared, seed)` in their place.

        It is for scikit-learn's learners, which swap the warning filters as they work. On several
        threads that can leave the filters wrong, and makes it warn about its own internals.
        """
        seed = int(child_seed(self.seed, Stream.LEARNERS).generate_state(1)[0] >> 1)
        with WARNING_FILTERS, warnings.catch_warnings(record=True) as caught:
            results = self.workers.map(stage, fit_fold, numbers, self.folds, *shared, seed)
            for fold, held in zip(numbers, results, strict=True):
                values[:, self.folds == fold] = held
        for warning in caught:
            if "sklearn.utils.parallel" not in str(warning.message):
                warnings.warn(warning.message, stacklevel=1)


@dataclass(kw_only=True)
class Task:
    """A sample with its folds and binned targets, and one moment for each contrast."""

    cross: Crossfit
    targets: BinnedTargets
    moments: list[Moment]
    treated_moments: list[Moment]
    wants_representers: bool = True
