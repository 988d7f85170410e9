"""A smaller model that follows a forest: its additive term in fewer pieces, and fewer trees.

The forest's shared trees are kept, boosting takes up what they leave, and then the weakest splits
are undone until the query fits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.export.exact import Parts, rounded, tabulate
from drrf_cli.export.formula import Among, AtMost, Branch, Formula, Scores, column_edges, from_trees
from drrf_cli.forest.bins import Bins
from drrf_cli.forest.forest import LEAF, Forest, Trees, join_trees
from drrf_cli.forest.rows import Rows
from drrf_cli.model.model import Model

FITTED_ROWS = 24_000  # About six for each leaf that a query can hold.
JUDGED_ROWS = 3000
HELD_SHARE = 0.15
JITTER = 0.5  # Of the spacing of the rows, were they spread evenly in all directions.
MOST_JITTER = 0.1  # Of the rows, by rank.
SWAP = 0.1  # The chance that a cell comes from another row, for combinations that training lacked.

RATE, DEPTH, LEAF_ROWS, BATCH = 0.7, 5, 5, 10  # Of boosting. Labels without noise allow big steps.
STEADYING_ROWS = 3  # Added to each leaf's count, so that a few rows do not move it far.

# Gaps are in standard errors, or in the effects' own deviation if that is less, since a policy
# ranks the rows however little they differ.
CLOSE = 0.02  # The gap that is aimed at. A smaller one would slow the query for nothing.
TABLE_SLACK = 8  # A table's largest error may be so many times that, or else trees serve better.
TERM_SHARES = (0.1, 0.7)  # Of the characters. Within these, it gets what the shared trees leave.
MOST_BATCHES, LEAST_GAIN = 20, 0.03  # Of boosting, and the share of the gap that each must close.
MORE_TREES = 100  # About what boosting adds.
KEPT = 0.6  # Of the splits, at least, from one refit to the next.
# The limit on effects takes the whole sum twice, so it is left out if it moves them by less.
FAINT_LIMIT = 0.1
CROSSED_SHARE = 2e-4  # Of the rows, past which a cut may move to get fewer digits.
# An input of the learned directions may be off by so many of its deviations, or by more if the
# inputs would take over this share of the characters.
CLOSE_INPUT, INPUT_SHARE = 0.01, 0.2
WEIGHT_UNIT = 1e-3  # It moves a score less than the inputs' errors do.

Size = Callable[[Formula], int]


@dataclass
class LikelyRows:
    """These are targets × rows like those that a model will be asked about: its training rows, and
    moved copies. The last two stem from different training rows."""

    training: Array
    fitted: Array
    judged: Array


def likely_rows(model: Model) -> LikelyRows:
    rng, targets = np.random.default_rng(model.record.seed), model.training.first_part.targets
    order = rng.permutation(targets.shape[1])
    judged, fitted = np.split(order, [min(JUDGED_ROWS, int(HELD_SHARE * len(order)))])
    jitter = min(MOST_JITTER, JITTER * len(order) ** (-1 / max(len(targets), 1)))

    def drawn(rows: Array, count: int) -> Array:
        """Return these rows as they are, and then moved copies up to the count."""
        moved = targets[:, rng.choice(rows, max(count - len(rows), 0))]
        for values, column, encoding in zip(moved, targets, model.schema.targets, strict=True):
            known = np.sort(column[~np.isnan(column)]) if len(values) else values
            if len(known) and not encoding.levels:
                ranks = rng.uniform(*(np.searchsorted(known, values, s) for s in ("left", "right")))
                ranks = abs(ranks + rng.normal(0, jitter * len(known), len(values)))
                ranks = np.clip(len(known) - abs(len(known) - ranks), 0, len(known) - 1)
                is_continuous = 2 * np.count_nonzero(np.diff(known)) > len(known)
                ranks = ranks if is_continuous else ranks // 1
                near = np.interp(ranks, np.arange(len(known)), known)
                np.copyto(values, near, where=~np.isnan(values))
            swapped = rng.random(len(values)) < SWAP
            values[swapped] = rng.choice(column, swapped.sum())
        return np.hstack([targets[:, rows[:count]], moved])

    training = targets[:, order[:FITTED_ROWS]]
    return LikelyRows(training, drawn(fitted, FITTED_ROWS), drawn(judged, JUDGED_ROWS))


class Ensemble:
    """This sum of trees is grown, pruned and refitted to follow labels that have no noise."""

    def __init__(self, rows: Rows, trees: Trees, prices: Array) -> None:
        """`prices` has the characters that a split on each column takes."""
        self.rows, self.trees, self.prices = rows, trees, prices
        self.rng = np.random.default_rng(0)
        self.leaves = list(np.asarray(trees.walker().leaves(rows.codes)))  # Each tree's, by row.
        self.update()

    def update(self) -> None:
        self.residuals, self.counts = self.rows.labels.copy(), np.zeros(len(self.trees.value))
        for leaves in self.leaves:
            self.residuals -= self.trees.value.take(leaves)
            self.counts += np.bincount(leaves, minlength=len(self.counts))

    def __call__(self, codes: Array) -> Array:
        return self.trees.value[np.asarray(self.trees.walker().leaves(codes))].sum(axis=0)

    @property
    def cost(self) -> int:
        return int(self.prices[self.trees.column[self.trees.cut != LEAF]].sum())

    def boost(self) -> None:
        from drrf_cli.forest.growing import Bag, Rules  # It loads SciPy.

        tries = max(10, len(self.rows.levels) // 2)
        rules = Rules(LEAF_ROWS, 1, tries, share=1, balance=0, random_share=0, max_depth=DEPTH)
        left = replace(self.rows, labels=self.residuals)
        trees = Bag(left, left.clusters, self.rng).boost(BATCH, rules, RATE)
        new = Ensemble(left, trees, self.prices)
        self.leaves += [leaves + len(self.counts) for leaves in new.leaves]
        self.trees, self.residuals = join_trees([self.trees, new.trees]), new.residuals
        self.counts = np.append(self.counts, new.counts)

    def refit(self) -> None:
        """Let each tree's leaves in turn take up what the others leave."""
        for leaves in self.leaves:
            sums = np.bincount(leaves, self.residuals, len(self.counts))
            steps = sums / (self.counts + STEADYING_ROWS)
            self.trees.value += steps
            self.residuals -= steps.take(leaves)

    def prune(self, cost: int) -> None:
        """Cut down to this cost, by undoing the last splits that matter least for their price."""
        trees, owner = self.trees, np.arange(len(self.counts), dtype=np.int32)
        roots = np.repeat(np.cumsum(trees.sizes) - trees.sizes, trees.sizes)
        mass = self.counts + 0.5  # New rows reach the leaves that these rows missed.
        while (excess := self.cost - cost) > 0:
            nodes = np.flatnonzero(trees.cut != LEAF)
            pairs = roots[nodes] + trees.child[nodes] + np.array([[0], [1]])
            is_last = np.all(trees.cut[pairs] == LEAF, axis=0)
            nodes, pairs = nodes[is_last], pairs[:, is_last]
            losses = np.diff(trees.value[pairs], axis=0)[0] ** 2 / np.sum(1 / mass[pairs], axis=0)
            prices = self.prices[trees.column[nodes]]
            order = np.argsort(losses / prices, kind="stable")
            # A few at a time, since each that is undone lays bare its parent.
            weakest = order[: 1 + np.sum(np.cumsum(prices[order]) < min(excess, prices.sum()) / 4)]
            nodes, pairs = nodes[weakest], pairs[:, weakest]
            trees.value[nodes] = np.average(trees.value[pairs], axis=0, weights=mass[pairs])
            mass[nodes], owner[pairs] = mass[pairs].sum(axis=0), nodes
            trees.cut[nodes], trees.child[nodes] = LEAF, nodes - roots[nodes]
        while not np.array_equal(owner, owner[owner]):
            owner = owner[owner]
        self.leaves = [owner.take(leaves) for leaves in self.leaves]
        self.update()


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def coarsened(
    build: Callable[[float], Formula], tolerance: float, size: Size, room: float
) -> tuple[Formula, float]:
    while size(formula := build(tolerance)) > room:
        if all(isinstance(term, float) for term in formula.terms):
            break
        tolerance *= 2
    return formula, tolerance


def shared_trees(forest: Forest) -> Trees:
    """Copy a forest's shared trees, or else make a tree of one leaf."""
    trees, count = forest.trees, max(forest.shared, 1)
    nodes = int(trees.sizes[:count].sum()) if forest.shared else 1
    names = ("child", "column", "cut", "value", "cover")
    arrays = {name: getattr(trees, name)[:nodes].copy() for name in names}
    if not forest.shared:
        arrays["child"][0], arrays["cut"][0], arrays["value"][0] = 0, LEAF, 0
    sizes = np.minimum(trees.sizes[:count], nodes)
    return replace(trees, sizes=sizes, ranks=trees.ranks[:count], **arrays)


def with_short_edges(bins: Bins, trees: Trees, targets: Array) -> Bins:
    """Give the trees' cuts no more digits than it takes to part the same rows."""
    by_column = [edges.copy() for edges in column_edges(bins)]
    for column, edges in enumerate(by_column):
        values = targets[bins.target[column]]
        known = np.sort(values[~np.isnan(values)])
        cuts = np.unique(trees.cut[(trees.column == column) & (trees.cut < len(edges))])
        if not (len(known) and len(cuts)):
            continue
        above, crossed = np.searchsorted(known, edges[cuts]), int(CROSSED_SHARE * len(known))
        low, high = (known.take(at, mode="clip") for at in (above - 1 - crossed, above + crossed))
        for cut, slack in zip(cuts, np.minimum(edges[cuts] - low, high - edges[cuts]), strict=True):
            edges[cut] = rounded(edges[cut : cut + 1], slack)[0] if slack > 0 else edges[cut]
    return replace(bins, edges=np.concatenate(by_column))


def split_prices(parts: Parts, size: Size) -> Array:
    """Count the characters of a typical split on each column. A category's names many levels."""
    prices = []
    for axis in parts.axes:
        some = Among(axis.target, frozenset(range(1 + axis.levels // 3)))
        split = Branch(some if axis.levels else AtMost(axis.target, 0.25), 1.0, 2.0)
        prices.append(size(Formula([split, split])) - size(Formula([split])))
    return np.array(prices)[parts.bins.target]


def short_scores(parts: Parts, size: Size, room: int) -> Scores | None:
    """Shorten the learned directions, with each input in few pieces and each weight in few
    digits."""
    if not (directions := parts.effect.directions):
        return None
    inputs, _ = coarsened(lambda t: Formula(parts.inputs(t)), CLOSE_INPUT, size, INPUT_SHARE * room)
    return Scores(inputs.terms, np.array([rounded(row, WEIGHT_UNIT) for row in directions.weights]))


def smaller(parts: Parts, rows: LikelyRows, error: float, size: Size, room: int) -> Formula:
    """Fit a formula whose `size` is within `room`. `error` is the mean standard error."""
    forest, bins, judged = parts.forest, parts.bins, parts.unlimited(rows.judged)
    tolerance = CLOSE * max(min(error, float(judged.std())), 1e-3 * error, 1e-9 * parts.reach)
    if parts.table is not None:
        table, needed = coarsened(parts.as_table, tolerance, size, room)
        if needed <= TABLE_SLACK * tolerance:
            return table

    labels, scores = parts.unlimited(rows.fitted), short_scores(parts, size, room)
    if scores:
        rows = LikelyRows(*map(scores.appended_to, vars(rows).values()))
    shared, judged_codes = shared_trees(forest), bins.encode(rows.judged)
    unit = float(
        f"{2 * tolerance / np.sqrt(len(shared) + MORE_TREES):.2g}"
    )  # Errors add in square.

    def additive(tolerance: float) -> Formula:
        pairs = zip(parts.axes, parts.term, strict=True)
        terms = [tabulate([axis], values / unit, tolerance / unit) for axis, values in pairs]
        return Formula(terms, unit=unit)

    codes, limit = bins.encode(rows.fitted), forest.limit
    if root_mean_square(labels - forest.within_limit(labels)) <= FAINT_LIMIT * error:
        limit = None
    copies, prices = 2 if limit else 1, split_prices(parts, size)
    free = room - size(Formula([], scores=scores)) if scores else room
    share = np.clip(
        1 - copies * prices[shared.column[shared.cut != LEAF]].sum() / free, *TERM_SHARES
    )
    term, _ = coarsened(additive, tolerance, size, share * free / copies)
    labels, judged, count = labels - term(rows.fitted), judged - term(rows.judged), len(labels)
    fitted = Rows(codes, bins.levels, labels, np.ones(count), np.arange(count))
    ensemble = Ensemble(fitted, shared, prices)

    def gap() -> float:
        return float(np.std(judged - ensemble(judged_codes)))

    before = np.inf
    for _ in range(MOST_BATCHES):
        if not tolerance < (now := gap()) < (1 - LEAST_GAIN) * before:
            break
        before = now
        ensemble.boost()
    short = with_short_edges(bins, ensemble.trees, rows.training)
    while True:
        trees, level = ensemble.trees, float(np.round(ensemble.residuals.mean() / unit))
        steps = from_trees(trees, np.round(trees.value / unit), short)
        formula = Formula([level, *term.terms, *steps], limit, unit, scores)
        if (length := size(formula)) <= room or not ensemble.cost:
            return formula
        fixed = size(replace(term, limit=limit, scores=scores))
        cost = int(0.98 * ensemble.cost * max(room - fixed, 0) / max(length - fixed, 1))
        while ensemble.cost > cost:
            ensemble.prune(max(cost, int(KEPT * ensemble.cost)))
            ensemble.refit()
