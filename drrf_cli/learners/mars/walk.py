"""One Markov chain: moves among products, in turn with draws of their coefficients and priors."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from drrf_cli.arrays import SUBSET_ROWS, Array
from drrf_cli.learners.mars._products import PRODUCT, evaluate
from drrf_cli.learners.mars._search import Search

# A coefficient's prior variance, over the product of the noise's and the outcome's deviations.
SCALES = np.array([0.25, 0.25])
GREED = 0.3  # The share of early births that take the most promising column: fast, but too bold.
KNOTS = 257  # Ranks at which a column's values are tabulated; ramps end between them too.
MAX_PRODUCTS = 200  # A move costs time in proportion to the products.
RUNAWAY = 1.5  # A sound round raises the sum of squares by about the products, and never so much.
FLAT = 1e4  # The prior variance of a coefficient that should go unshrunk.


@dataclass
class Terms:
    """Products, with their coefficients' posterior mean and one draw, as 2 × products."""

    products: Array
    coefs: Array

    @property
    def interactions(self) -> int:
        """Count the products of the treatment and two ramps or more."""
        return int(np.sum((self.products["order"] > 1) & (self.products["coding"] > 0)))

    def modifies_by(self, columns: range) -> bool:
        """Tell whether a product of the treatment has a ramp in one of those."""
        coded = self.products[self.products["coding"] > 0]
        ramps = coded["ramps"]["column"]
        used = ramps[np.arange(ramps.shape[1]) < coded["order"][:, None]]
        return bool(np.isin(used, columns).any())

    def slopes(self, columns: Array, codings: int) -> Array:
        """Return 2 × codings × rows: what multiplies each function of the treatment."""
        table = np.zeros((2, codings, len(self.products)))
        table[:, self.products["coding"], np.arange(len(self.products))] = self.coefs
        return table @ evaluate(self.products, columns)


def constants(codings: int, level: float = 0.0) -> Terms:
    """Make the first few functions of the treatment alone, unshrunk."""
    products, coefs = np.zeros(codings, PRODUCT), np.zeros((2, codings))
    products["coding"], products["variance"], coefs[:, 0] = np.arange(codings), FLAT, level
    return Terms(products, coefs)


def tabulate_knots(columns: Array) -> Array:
    """Tabulate each column by the ranks of its distinct values, lest a pile of ties draw every
    ramp."""
    ordered = np.sort(columns[:, :SUBSET_ROWS], axis=1)
    distinct = [column[np.append(True, column[1:] > column[:-1])] for column in ordered]
    ranks, places = np.linspace(0, 1, KNOTS), np.arange(ordered.shape[1], dtype=float)
    knots = np.array([np.interp(ranks * (len(d) - 1), places[: len(d)], d) for d in distinct])
    knots[:, 0], knots[:, -1] = columns.min(axis=1), columns.max(axis=1)
    return knots


@dataclass
class Prior:
    """The prior. Each field has an entry for products without the treatment, and one for those with
    it."""

    odds: Array  # Of one more product.
    expected_scales: Array  # The mean of the exponential prior on `scales`.
    scales: Array  # Of the inverse gamma prior on each coefficient's variance.


class Walk:
    """A chain on fixed rows. The first `fixed` of its products never change.

    `lines` are columns in which the first step begins by adding a straight line.
    """

    def __init__(
        self,
        *,
        columns: Array,
        knots: Array,
        targets: int,
        codings: Array,
        start: Terms,
        fixed: int,
        prior: Prior,
        rng: np.random.Generator,
        lines: Array | None = None,
    ) -> None:
        self.codings, self.terms, self.fixed, self.lines = codings, start, fixed, lines
        self.prior, self.rng = prior, rng
        self.new_search = partial(
            Search,
            columns=columns,
            knots=knots,
            targets=targets,
            fixed=fixed,
            room=fixed + MAX_PRODUCTS,
        )
        self.search = self.new_search(products=start.products, seed=rng.integers(2**63))
        self.index = np.einsum("sci,ci->si", start.slopes(columns, len(codings)), codings)

    def step(self, response: Array, precision: Array, moves: int, greed: float) -> None:
        """Advance `terms`, and `index`, which is their value at each row."""
        root, search = np.sqrt(precision), self.search
        search.pose(self.codings * root, response * root)
        if self.lines is not None:
            search.add_lines(self.lines, self.prior.scales[0])
            self.lines = None
        search.walk(moves, greed, self.prior.scales, self.prior.odds)
        design, mean, covariance = search.regression
        try:
            factor = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:  # Rounding has built up over the moves.
            factor = np.zeros_like(covariance)
        coefs = np.array([mean, mean + factor @ self.rng.standard_normal(len(mean))])
        index = coefs @ design / root
        before, after, drawn = np.square(response - [self.index[0], *index]) @ precision
        if not max(after, drawn) <= RUNAWAY * (before + len(response)):
            # With next to no noise, rounding can swamp the regression. The round is taken back.
            self.search = self.new_search(
                products=self.terms.products, seed=self.rng.integers(2**63)
            )
            return
        self.draw_priors(search.products[self.fixed :], coefs[1, self.fixed :])
        self.terms, self.index = Terms(search.products.copy(), coefs), index

    def draw_priors(self, products: Array, coefs: Array) -> None:
        """Take Gibbs steps for each coefficient's prior variance, and for the scale that they
        share."""
        prior, groups = self.prior, (products["coding"] > 0).astype(np.intp)
        variances = (prior.scales[groups] + coefs**2 / 2) / self.rng.gamma(1.5, size=len(coefs))
        products["variance"] = variances
        rates = 1 / prior.expected_scales + np.bincount(groups, 1 / variances, 2)
        prior.scales = self.rng.gamma(1 + np.bincount(groups, minlength=2)) / rates
