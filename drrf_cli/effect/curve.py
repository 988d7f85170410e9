"""One effect curve: the forest on the scores, and what its intervals add for smoothing bias."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.effect.directions import Directions
from drrf_cli.forest.bins import Bins
from drrf_cli.forest.forest import Forest


@dataclass
class EffectForest:
    """Little bags measure variance alone, so two allowances widen the error.

    `bias` is a finer forest on the out-of-bag residuals: it estimates the bias at each point.
    `inflation` multiplies the variance, for errors that no single point shows.
    """

    forest: Forest
    bias: Forest | None
    inflation: float
    directions: Directions | None = None  # Both forests take them as their last columns.

    def scaled(self, factor: float) -> "EffectForest":
        bias = self.bias and self.bias.scaled(factor)
        return replace(self, forest=self.forest.scaled(factor), bias=bias)

    @property
    def limit(self) -> float | None:
        return self.forest.limit

    @property
    def base_value(self) -> float:
        return self.forest.base_value

    @property
    def bags(self) -> int:
        return self.forest.bags

    def columns(self, codes: Array) -> Array:
        return self.directions.extend(codes) if self.directions else codes

    def all_bins(self, bins: Bins) -> Bins:
        return self.directions.appended_to(bins) if self.directions else bins

    def predict(self, codes: Array) -> Array:
        return self.forest.predict(self.columns(codes))

    def shap(self, codes: Array, players: Array) -> Array:
        """A direction plays as one more target, and then hands its value on to its inputs."""
        if not (directions := self.directions):
            return self.forest.shap(codes, players)
        count, own = players.max() + 1, np.arange(len(directions), dtype=players.dtype)
        values = self.forest.shap(self.columns(codes), np.append(players, count + own))
        curves = [self.forest.curve(len(codes) + d, directions.edges.shape[1] + 1) for d in own]
        shared = directions.share_out(values[count:], np.array(curves), codes)
        for column, value in zip(directions.columns, shared, strict=True):
            values[players[column]] += value
        return values[:count]

    def predict_with_error(self, codes: Array) -> tuple[Array, Array]:
        codes = self.columns(codes)
        effect, variance = self.forest.predict_with_variance(codes)
        bias = self.bias.predict(codes) if self.bias else 0.0
        return effect, self.error(variance, bias)

    def error(self, variance: Array, bias: Array | float) -> Array:
        return np.sqrt(self.inflation * variance + np.square(bias))

    def largest_deviations(self, codes: Array, multipliers: Array) -> Array:
        """For each row of Gaussian multipliers on the bags, the largest standardised error.

        The bags' deviations have the correlation that the forest's errors have across queries.
        """
        effect, deviations, _ = self.forest.bag_values(self.columns(codes))
        deviations -= effect
        lengths = np.linalg.norm(deviations, axis=0)
        directions = (deviations / np.where(lengths > 0, lengths, 1)).astype(np.float32)
        return np.abs(multipliers @ directions).max(axis=1, initial=0)


@dataclass
class ConstantEffect:
    """The average, for a model that has no targets."""

    base_value: float
    std_error: float

    limit, bags = None, 1

    def predict(self, codes: Array) -> Array:
        return np.full(codes.shape[1], self.base_value)

    def shap(self, codes: Array, players: Array) -> Array:
        return np.empty((0, codes.shape[1]))

    def predict_with_error(self, codes: Array) -> tuple[Array, Array]:
        return self.predict(codes), np.full(codes.shape[1], self.std_error)

    def largest_deviations(self, codes: Array, multipliers: Array) -> Array:
        return np.zeros(len(multipliers))  # One value, so a band is an interval.


Effect = EffectForest | ConstantEffect
