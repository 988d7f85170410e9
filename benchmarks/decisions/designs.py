"""Simulations with known effects, for the benchmarks of curves, policies and drift."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from benchmarks.fitting import fit
from drrf_cli import DRRF

NEW_ROWS_SEED = 10**6  # Added to a fit's seed, to draw rows that it has not seen.


@dataclass
class Design:
    """`effects` takes the targets, uniform on -1 to 1, and gives one effect for each arm."""

    effects: Callable[[np.ndarray], list[np.ndarray]]
    rows: int = 4000
    targets: int = 5
    noise: float = 1.0
    heavy_tails: bool = False
    cluster_size: int = 1

    @property
    def names(self) -> list[str]:
        return [f"x{i}" for i in range(self.targets)]

    def draw(self, seed: int, rows: int | None = None) -> tuple[pd.DataFrame, np.ndarray]:
        """Return confounded rows, and their effects as arms × rows, with the baseline's zero."""
        rng, rows = np.random.default_rng(seed), rows or self.rows
        x, w = rng.uniform(-1, 1, (self.targets, rows)), rng.normal(size=(2, rows))
        effects = np.array([np.zeros(rows), *(e + np.zeros(rows) for e in self.effects(x))])
        chances = softmax(np.outer(np.arange(len(effects)) % 2, 0.5 * w[0] + 0.4 * x[0]), axis=0)
        arm = (rng.random(rows) > chances.cumsum(axis=0)[:-1]).sum(axis=0)
        noise = (
            rng.standard_t(3, rows) * (1 + x[1] / 2) if self.heavy_tails else rng.normal(size=rows)
        )
        site = np.arange(rows) // self.cluster_size
        if self.cluster_size > 1:  # Each site has an effect of its own, unrelated to the targets.
            noise += rng.normal(size=rows)[site] * (arm > 0) / 2
        y = effects[arm, np.arange(rows)] + w[0] + w[1] / 2 + x[0] + self.noise * noise
        columns = {"y": y, "d": arm, "w0": w[0], "w1": w[1], "site": site}
        return pd.DataFrame(columns | dict(zip(self.names, x, strict=True))), effects

    def fit(self, seed: int, trees: int | None, data: pd.DataFrame | None = None) -> DRRF:
        """Fit the seed's draw, which may be passed in if it is at hand."""
        return fit(
            self.draw(seed)[0] if data is None else data,
            baseline=0,
            targets=self.names,
            controls=["w0", "w1"],
            cluster="site" if self.cluster_size > 1 else None,
            trees=trees,
            seed=seed,
        )
