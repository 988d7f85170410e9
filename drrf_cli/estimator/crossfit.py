"""What all cross-fitted learners share."""

from dataclasses import dataclass, field

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.forest.rows import child_seed, deal_folds
from drrf_cli.sample import Sample
from drrf_cli.workers.threads import Workers

# The steps of the default method that the ablation benchmark can switch off.
STEPS = frozenset(
    {"boosting", "curves", "selection", "riesz", "local", "term", "target_boosting", "bias"}
)


@dataclass
class Crossfit:
    """The sample with its folds, and a count of the lassos that did not converge."""

    sample: Sample
    seed: np.random.SeedSequence
    workers: Workers
    steps: frozenset[str] = STEPS
    folds: Array = field(init=False)
    failures: int = 0

    def __post_init__(self) -> None:
        # Small samples and rare arms cannot spare rows. Even counts keep two cores busy.
        rows = len(self.sample)
        arms = np.bincount(self.sample.treatment.astype(np.intp)) if self.sample.arms else [rows]
        scarce = rows <= 1500 or (min(arms) <= 300 and rows <= 100_000)
        count = 10 if scarce else 6 if rows <= 15_000 else 4
        rng = np.random.default_rng(child_seed(self.seed, 0))
        self.folds = deal_folds(self.sample.units, count, rng, self.sample.treatment)

    @property
    def fold_numbers(self) -> range:
        return range(int(self.folds.max()) + 1)
