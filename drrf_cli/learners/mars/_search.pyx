"""Metropolis moves among sums of products: births, deaths and changes.

The prior on a product is the law from which births are drawn, which favours the columns, shapes and
parents that the model already has. That law moves with the model, and the moves do not correct for
it, so the walk follows a posterior only approximately.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, log
from libc.stdint cimport uint64_t

from drrf_cli.learners.mars._products cimport (
    BEND, HINGE, LINE, MAX_RAMPS, STEP, Product, Ramp, run,
)
from drrf_cli.learners.mars._state cimport State

# The prior.
# The chance of reusing a column, shape or coding. Higher suits sparser problems.
cdef double REUSE = 0.6
# How often the effect takes after the baseline. Higher expects what predicts to also modify.
cdef double AFTER_BASELINE = 0.4
# The odds of one more ramp in a product. Higher finds interactions sooner, true or not.
cdef double DEEPER = 0.4
# The chance that a ramp under the treatment is sought among the targets alone. Higher trusts
# that the user has named what modifies the effect.
cdef double TARGET_FIRST = 0.5
# A birth extends a product of its own group, copies one of the other, starts with two ramps, or
# else with one. More of the first three find interactions, and miss lone columns.
cdef double EXTEND = 0.3, COPY = 0.1, PAIR = 0.15
cdef double OVERHANG = 0.2  # How far a bend's ends may be drawn past the ranks, to reach the edge.

# The moves, which decide only how fast the walk mixes.
cdef double BIRTHS = 0.15  # As many moves are deaths, and the rest are changes.
# A ramp's ends are known to about one over its product's size in units of the noise, and a step's
# to the square of that. Slides are at least this multiple. Finer ones would pass, and gain nothing.
cdef double FINEST_SLIDE = 2
cdef double STEP_WIDTH = 1e-7  # Below the grid on which columns are rounded.

cdef enum:  # The kinds of change, which are equally likely. A slide counts twice.
    SLIDE, SLIDE_AGAIN, BORROW, RESHAPE, GROW, PRUNE, RECODE, CHANGES


cdef class Search(State):
    """The first `fixed` products never change. Group 0 is the baseline, and group 1 the effect."""

    cdef const double[:, ::1] knots
    cdef const double[::1] scales, odds
    cdef int fixed, targets
    cdef uint64_t state

    def __init__(self, *, columns, knots, int targets, products, int fixed, int room, seed):
        """`knots` holds each column's values at evenly spaced ranks. Targets come first."""
        super().__init__(columns, products, room)
        self.knots, self.targets, self.fixed, self.state = knots, targets, fixed, seed

    def walk(self, int moves, double greed, const double[::1] scales, const double[::1] odds):
        """Try some moves, of which a share `greed` of births seek the column of most promise.

        `scales` and `odds` give the prior variance of a coefficient and the prior odds of one more
        product: first for products without the treatment, then for those with it.
        """
        cdef int move, group
        cdef double lot
        self.scales, self.odds = scales, odds
        with nogil:
            for move in range(moves):
                lot, group = self.uniform(), self.codings.shape[0] > 1 and self.uniform() < 0.5
                if lot < BIRTHS:
                    self.birth(group, self.uniform() < greed)
                elif lot < 2 * BIRTHS:
                    self.death(group)
                else:
                    self.change(group, self.uniform() < greed)

    def add_lines(self, columns, double variance):
        """Put a straight line in each column into the baseline, unless it has a ramp there."""
        cdef Product new
        cdef Ramp* ramp = &new.ramps[0]
        products = self.products
        lone = products[(products["coding"] == 0) & (products["order"] == 1)]
        new.coding, new.order, new.variance = 0, 1, variance
        ramp.shape, ramp.low_rank, ramp.high_rank = LINE, 0, 1
        for column in np.setdiff1d(columns, lone["ramps"]["column"][:, 0])[: self.room - self.size]:
            ramp.column = column
            self.place(ramp)
            ramp.anchor = -ramp.low / run(ramp)
            self.offer(&new, -1, -INFINITY)

    cdef inline double uniform(self) noexcept nogil:
        """The SplitMix64 generator."""
        self.state += 0x9E3779B97F4A7C15ULL
        cdef uint64_t z = self.state
        z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
        z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
        return (((z ^ (z >> 31)) >> 11) + 0.5) / 9007199254740992.0

    cdef inline int below(self, int bound) noexcept nogil:
        return min(<int> (self.uniform() * bound), bound - 1)

    cdef int count(self, int group) noexcept nogil:
        cdef int k, total = 0
        for k in range(self.fixed, self.size):
            total += (self.each[k].coding > 0) == group
        return total

    cdef int pick(self, int group) noexcept nogil:
        """A random product of the group, or -1 if it has none."""
        cdef int k, left = self.count(group)
        if left:
            left = self.below(left)
            for k in range(self.fixed, self.size):
                left -= (self.each[k].coding > 0) == group
                if left < 0:
                    return k
        return -1

    cdef const Ramp* example(self, int group) noexcept nogil:
        """Perhaps a ramp to take after: the more products there are, the likelier."""
        cdef int k
        if self.uniform() < AFTER_BASELINE:
            group = 0
        k = self.count(group)
        if self.uniform() * (k + 2) >= REUSE * k:
            return NULL
        k = self.pick(group)
        return &self.each[k].ramps[self.below(self.each[k].order)]

    cdef double knot(self, int column, double rank) noexcept nogil:
        cdef double place = min(max(rank, 0.0), 1.0) * (self.knots.shape[1] - 1)
        cdef int i = min(<int> place, self.knots.shape[1] - 2)
        return self.knots[column, i] + (place - i) * (self.knots[column, i + 1] - self.knots[column, i])

    cdef void place(self, Ramp* ramp) noexcept nogil:
        """Set the ends from their ranks. An anchor at the top follows the ramp's height."""
        ramp.low = self.knot(ramp.column, ramp.low_rank)
        ramp.high = max(self.knot(ramp.column, ramp.high_rank), ramp.low + STEP_WIDTH)
        if ramp.anchor >= 1 and ramp.shape == HINGE:
            ramp.anchor = (ramp.high - ramp.low) / run(ramp)

    cdef void draw_shape(self, Ramp* ramp, int group) noexcept nogil:
        cdef const Ramp* example = self.example(group)
        cdef double first = self.uniform(), second = self.uniform(), width
        ramp.shape = example.shape if example else self.below(4)
        ramp.anchor = self.below(2)
        if ramp.shape == LINE:
            first, second = 0, 1
        elif ramp.shape == HINGE:
            second = 1 - ramp.anchor
        elif ramp.shape == STEP:
            second = first
        else:
            first += OVERHANG * (2 * first - 1)
            second += OVERHANG * (2 * second - 1)
        ramp.low_rank, ramp.high_rank = min(first, second), max(first, second)
        self.place(ramp)
        if ramp.shape == LINE:
            width = run(ramp)
            if self.below(2):  # Zero at the mean, and not at one end.
                ramp.anchor = -ramp.low / width
            else:
                ramp.anchor *= (ramp.high - ramp.low) / width

    cdef void draw_ramp(self, Ramp* ramp, int group) noexcept nogil:
        cdef const Ramp* example = self.example(group)
        cdef bint target = group and self.targets and self.uniform() < TARGET_FIRST
        cdef int choices = self.targets if target else self.columns.shape[0]
        ramp.column = example.column if example else self.below(choices)
        self.draw_shape(ramp, group)

    cdef int draw_coding(self, int group) noexcept nogil:
        cdef int k = self.pick(1) if group and self.uniform() < REUSE else -1
        if k >= 0:
            return self.each[k].coding
        return 1 + self.below(self.codings.shape[0] - 1) if group else 0

    cdef double draw_variance(self, int group) noexcept nogil:
        """From an inverse gamma law of shape one, which makes a coefficient Student's t of 2."""
        return self.scales[group] / -log(self.uniform())

    cdef void birth(self, int group, bint greedy) noexcept nogil:
        cdef Product new
        cdef double lot = self.uniform()
        cdef bint extends = lot < EXTEND
        cdef int parent = self.pick(group if extends else 1 - group) if lot < EXTEND + COPY else -1
        if self.size == self.room:
            return
        new.order = 0
        if parent >= 0:
            new = self.each[parent]
            if extends and new.order == MAX_RAMPS:
                self.drop_ramp(&new)
        elif lot > 1 - PAIR:
            self.draw_ramp(&new.ramps[0], group)
            new.order = 1
        new.coding, new.variance = self.draw_coding(group), self.draw_variance(group)
        if parent < 0 or extends:
            self.add_ramp(&new, group, greedy)
        self.offer(&new, -1, log(self.uniform() / self.odds[group]))

    cdef void add_ramp(self, Product* product, int group, bint greedy) noexcept nogil:
        cdef Ramp* ramp = &product.ramps[product.order]
        self.draw_ramp(ramp, group)
        if greedy:
            ramp.column = self.promising_column(product)
            self.draw_shape(ramp, group)
        product.order += 1

    cdef void death(self, int group) noexcept nogil:
        cdef int k = self.pick(group)
        if k >= 0 and log(self.uniform() * self.odds[group]) < -self.exact.support(k):
            self.remove(k)

    cdef void drop_ramp(self, Product* product) noexcept nogil:
        cdef int j = self.below(product.order)
        product.order -= 1
        product.ramps[j] = product.ramps[product.order]

    cdef void change(self, int group, bint greedy) noexcept nogil:
        cdef int k = self.pick(group), other
        if k < 0:
            return
        cdef Product new = self.each[k]
        cdef Ramp* ramp = &new.ramps[self.below(new.order)]
        cdef Ramp was = ramp[0]
        cdef int kind = self.below(CHANGES)
        cdef double odds = 1
        if kind in (SLIDE, SLIDE_AGAIN):
            if ramp.shape == LINE or not self.slide(ramp, k):
                return
        elif kind in (BORROW, RESHAPE):
            if not (kind == BORROW and self.borrow(ramp, k)):
                self.draw_shape(ramp, group)
            if ramp.shape == was.shape == LINE and ramp.anchor == was.anchor:
                return
        elif kind == GROW:
            if new.order == MAX_RAMPS:
                return
            self.add_ramp(&new, group, greedy)
            odds = DEEPER
        elif kind == PRUNE:
            if new.order == 1:
                return
            self.drop_ramp(&new)
            odds = 1 / DEEPER
        else:
            if self.codings.shape[0] == 1:
                return
            other = self.below(2)
            new.coding = self.draw_coding(other)
            if new.coding == self.each[k].coding:
                return
            if other != group:
                new.variance = self.draw_variance(other)
                odds = self.odds[other] / self.odds[group]
        self.offer(&new, k, log(self.uniform() / odds))

    cdef bint borrow(self, Ramp* ramp, int own) noexcept nogil:
        """Copy a ramp that another product has in the same column. False if there is none.

        On many rows, ends that are drawn afresh hardly ever fall on a threshold.
        """
        cdef int k, j, seen = 0
        for k in range(self.fixed, self.size):
            for j in range(self.each[k].order * (k != own)):
                if self.each[k].ramps[j].column == ramp.column:
                    seen += 1
                    if not self.below(seen):
                        ramp[0] = self.each[k].ramps[j]
        return seen

    cdef bint slide(self, Ramp* ramp, int k) noexcept nogil:
        """Move a ramp's ends, on any scale up to the whole range. False if off the edge.

        A bend may also close to a step, which is what few rows could not tell it from.
        """
        cdef double sharpness = fabs(self.exact.coefs[k]) * self.exact.lengths[k]
        if ramp.shape == STEP:
            sharpness = min(sharpness * sharpness, self.rows)
        cdef double scale = exp(-self.uniform() * log(1 + sharpness / FINEST_SLIDE))
        cdef double shift = (self.uniform() - 0.5) * scale
        cdef int ends = self.below(4) if ramp.shape == BEND else 2
        if ends == 3:
            ramp.shape, shift = STEP, 0
            ramp.low_rank = ramp.high_rank = (ramp.low_rank + ramp.high_rank) / 2
        cdef double margin = OVERHANG if ramp.shape == BEND else 0
        if ramp.shape == HINGE:
            ends = ramp.anchor > 0
        ramp.low_rank += shift * (ends != 1)
        ramp.high_rank += shift * (ends != 0)
        self.place(ramp)
        return -margin <= ramp.low_rank <= ramp.high_rank <= 1 + margin
