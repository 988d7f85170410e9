"""The weights' prior variances, learned from the evidence (MacKay 1992).

Weights share a variance by direction, by input, and by output. So a direction or an input that the
data do not need fades away, and the levels of a category are partially pooled.
"""

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.network.layers import Shape

FIRST_VARIANCE = 0.1  # Of an output or a line, for a response of unit variance.
FLAT, LEAST = 100.0, 1e-8
# A layer that can turn to the noise fits more of it than its degrees of freedom say, so they count
# this many times. Fewer keeps directions of pure noise, and more loses faint real ones.
CAUTION = 2.5
LARGEST_MOVE = 4.0  # Of a variance in one update, as the weights need time to follow.
INERTIA, UNIT_INERTIA = 1e-3, 0.5  # Degrees of freedom with which a variance holds to its value.
POOLED_SHARE = 0.2  # Of the mean. One degree of freedom draws each input toward it.


class Prior:
    """`groups` numbers the inputs. Those of one group share the variance of their lines.

    `unit` is how far the network must move for one deviation of the response.
    """

    def __init__(self, shape: Shape, groups: Array, unit: float) -> None:
        self.shape, self.groups = shape, groups
        self.variances, self.relevance = np.ones(len(shape)), np.ones(shape.bending)
        own = shape.layers(self.variances)
        own.directions[:] = 1 / max(shape.bending, 1)
        own.units[:, :-1] = 1 / max(shape.directions, 1)
        own.outputs[:] = own.lines[:, :-1] = FIRST_VARIANCE * unit**2
        own.lines[:, -1] = FLAT

    def learn(self, weights: Array, freedom: Array) -> None:
        """`freedom` is how far the data, and not the prior, decide each weight: from 0 to 1."""
        own = self.shape.layers(self.variances)
        squares = self.shape.layers(weights**2 / self.variances)
        used = self.shape.layers(freedom)

        def move(square: Array, count: Array, inertia: float = INERTIA) -> Array:
            return np.clip((square + inertia) / (count + inertia), 1 / LARGEST_MOVE, LARGEST_MOVE)

        for group in np.unique(self.groups):
            members = np.flatnonzero(self.groups == group)
            sums = (layers.lines[:, members].sum(axis=1) for layers in (squares, used))
            own.lines[:, members] *= move(*sums)[:, None]
        if self.shape.units:
            square, count = squares.directions, CAUTION * used.directions
            own.directions[:] *= move(square.sum(axis=1), count.sum(axis=1))[:, None]
            pooled = square.sum(axis=0) + POOLED_SHARE / self.relevance
            change = move(pooled, count.sum(axis=0) + 1, 0.0)
            change /= np.mean(self.relevance * change)
            own.directions[:] *= change
            self.relevance *= change
            square, count = squares.units.sum(axis=0), CAUTION * used.units.sum(axis=0)
            own.units[:, :-1] *= move(square, count, UNIT_INERTIA)[:-1]
            square, count = squares.outputs.sum(axis=1), CAUTION * used.outputs.sum(axis=1)
            own.outputs[:] *= move(square, count)[:, None]
        np.clip(self.variances, LEAST, FLAT, out=self.variances)
