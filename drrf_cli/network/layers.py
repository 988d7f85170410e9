"""A network's value, its derivatives in the weights, and the prior of those weights.

f(x) = outputs · σ(units · [directions · x, 1]) + lines · [x, 1]

Each row of f is the slope on one function of the treatment. Inputs are columns × rows, in single
precision. The directions see only the first columns, and the lines see all.

Weights share a variance by direction, by input, and by output. So a direction or an input that the
data do not need fades away, and the levels of a category are partially pooled.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drrf_cli.arrays import Array

# More directions and units follow richer surfaces. A step takes time in the square of the weights.
DIRECTIONS = 6
UNIT_SCALE, UNIT_POWER, MOST_UNITS = 5.0, 0.2, 52  # Units grow as this power of the rows.
MOST_BENDING, FEW_LEVELS = 60, 8  # Columns for the directions, and the largest category among them.
FLAT_TAIL = 40.0  # Of a bell's exponent. Further out its values are denormal, and slow.

FIRST_VARIANCE = 0.1  # Of an output or a line, for a response of unit variance.
FLAT, LEAST = 100.0, 1e-8
# A layer that can turn to the noise fits more of it than its degrees of freedom say, so they count
# this many times. Fewer keeps directions of pure noise, and more loses faint real ones.
CAUTION = 2.5
LARGEST_MOVE = 4.0  # Of a variance in one update, as the weights need time to follow.
INERTIA, UNIT_INERTIA = 1e-3, 0.5  # Degrees of freedom with which a variance holds to its value.
POOLED_SHARE = 0.2  # Of the mean. One degree of freedom draws each input toward it.


class Layers(NamedTuple):
    """Views of one vector, which has an entry for each weight."""

    directions: Array
    units: Array
    outputs: Array
    lines: Array


def activate(levels: Array) -> Array:
    """Apply bells and sigmoids in turn, so that humps and trends each need few units."""
    heights = np.empty_like(levels)
    bells = np.square(levels[::2])
    bells *= -0.5
    np.exp(np.maximum(bells, -FLAT_TAIL, out=bells), out=heights[::2])
    np.tanh(levels[1::2], out=heights[1::2])
    return heights


def with_constant(columns: Array) -> Array:
    return np.vstack([columns, np.ones((1, columns.shape[1]), columns.dtype)])


@dataclass(frozen=True, kw_only=True)
class Shape:
    inputs: int
    bending: int  # How many of the first inputs the directions see.
    directions: int
    units: int
    outputs: int

    @property
    def sizes(self) -> list[tuple[int, int]]:
        return [
            (self.directions, self.bending),
            (self.units, self.directions + 1),
            (self.outputs, self.units),
            (self.outputs, self.inputs + 1),
        ]

    def __len__(self) -> int:
        return sum(rows * columns for rows, columns in self.sizes)

    def layers(self, vector: Array) -> Layers:
        parts, start = [], 0
        for rows, columns in self.sizes:
            parts.append(vector[start : start + rows * columns].reshape(rows, columns))
            start += rows * columns
        return Layers(*parts)

    def slopes(self, weights: Array, inputs: Array) -> Array:
        """Return the slopes as outputs × rows, in the precision of the inputs."""
        layers = self.layers(weights.astype(inputs.dtype))
        heights = activate(layers.units @ with_constant(layers.directions @ inputs[: self.bending]))
        return layers.outputs @ heights + layers.lines[:, :-1] @ inputs + layers.lines[:, -1:]

    def factors(self, weights: Array, inputs: Array, basis: Array) -> list[tuple[Array, Array]]:
        """Return, for each layer, what flows back into it and what flows in. A weight's derivative
        of Σ basis × slopes, at a row, is the product of the two."""
        layers = self.layers(weights.astype(inputs.dtype))
        along = with_constant(layers.directions @ inputs[: self.bending])
        back = layers.units @ along
        heights = activate(back)
        back[::2] *= -heights[::2]
        back[1::2] = 1 - np.square(heights[1::2])
        back *= layers.outputs.T @ basis
        return [
            (layers.units[:, :-1].T @ back, inputs[: self.bending]),
            (back, along),
            (basis, heights),
            (basis, with_constant(inputs)),
        ]

    def gradient(self, weights: Array, inputs: Array, basis: Array) -> Array:
        pairs = self.factors(weights, inputs, basis)
        return np.concatenate([(back @ forth.T).ravel() for back, forth in pairs])

    def jacobian(self, weights: Array, inputs: Array, basis: Array) -> Array:
        """Return the derivatives, as weights × rows."""
        matrix, start = np.empty((len(self), inputs.shape[1]), inputs.dtype), 0
        for back, forth in self.factors(weights, inputs, basis):
            block = matrix[start : start + len(back) * len(forth)]
            np.multiply(back[:, None], forth, out=block.reshape(len(back), *forth.shape))
            start += len(block)
        return matrix


def suited_shape(rows: int, inputs: int, bending: int, outputs: int) -> Shape:
    """Choose a network's size. With fewer than two columns to bend in, it is a ridge regression."""
    bending *= bending > 1
    units = int(min(UNIT_SCALE * rows**UNIT_POWER, MOST_UNITS)) if bending else 0
    directions = min(bending, DIRECTIONS)
    return Shape(
        inputs=inputs, bending=bending, directions=directions, units=units, outputs=outputs
    )


class Prior:
    """The weights' prior variances. Inputs with the same number in `groups` share that of their
    lines.

    `unit` is how far the network must move for one deviation of the response.
    """

    def __init__(self, shape: Shape, groups: Array, unit: float) -> None:
        self.shape, self.groups = shape, groups
        self.variances, self.relevance = np.ones(len(shape)), np.ones(shape.bending)
        layers = shape.layers(self.variances)
        layers.directions[:] = 1 / max(shape.bending, 1)
        layers.units[:, :-1] = 1 / max(shape.directions, 1)
        layers.outputs[:] = layers.lines[:, :-1] = FIRST_VARIANCE * unit**2
        layers.lines[:, -1] = FLAT

    def learn(self, weights: Array, freedom: Array) -> None:
        """Update the variances. `freedom` is how far the data decide each weight, from 0 to 1."""
        priors = self.shape.layers(self.variances)
        squares = self.shape.layers(weights**2 / self.variances)
        used = self.shape.layers(freedom)

        def move(square: Array, count: Array, inertia: float = INERTIA) -> Array:
            return np.clip((square + inertia) / (count + inertia), 1 / LARGEST_MOVE, LARGEST_MOVE)

        for group in np.unique(self.groups):
            members = np.flatnonzero(self.groups == group)
            sums = (layers.lines[:, members].sum(axis=1) for layers in (squares, used))
            priors.lines[:, members] *= move(*sums)[:, None]
        if self.shape.units:
            square, count = squares.directions, CAUTION * used.directions
            priors.directions[:] *= move(square.sum(axis=1), count.sum(axis=1))[:, None]
            pooled = square.sum(axis=0) + POOLED_SHARE / self.relevance
            change = move(pooled, count.sum(axis=0) + 1, 0.0)
            change /= np.mean(self.relevance * change)
            priors.directions[:] *= change
            self.relevance *= change
            square, count = squares.units.sum(axis=0), CAUTION * used.units.sum(axis=0)
            priors.units[:, :-1] *= move(square, count, UNIT_INERTIA)[:-1]
            square, count = squares.outputs.sum(axis=1), CAUTION * used.outputs.sum(axis=1)
            priors.outputs[:] *= move(square, count)[:, None]
        np.clip(self.variances, LEAST, FLAT, out=self.variances)
