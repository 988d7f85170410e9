"""A small classification tree that says, in conditions on the covariates, where some rows lie.

Entropy, unlike a squared error, prizes a side with no exception at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from drrf_cli.arrays import Array, subsample
from drrf_cli.columns.design import Design
from drrf_cli.columns.queries import show_value
from drrf_cli.files.columns import DAY, FLAG
from drrf_cli.overlap.regions import BLANK, NUMERIC, Condition

LEAF_ROWS = 10

# The tree sees only the tests along which the response varies most. More would cost time, and
# find more by chance.
SCREENED, SCREENING_BINS, SCREENING_ROWS = 12, 16, 500


@dataclass(eq=False)
class Branch:
    """Some rows, with their best split. Rows above the cut go to the second child."""

    rows: Array
    gain: float = 0.0
    column: int = 0
    cut: float = 0.0
    children: list["Branch"] = field(default_factory=list)


def best_split(ordered: Array, ranks: Array, classes: Array, x_log_x: Array) -> Branch:
    """Find a branch's best split. `ordered` holds its rows in rising order of each column of
    `ranks`."""
    rows, count = ordered[0], ordered.shape[1]
    totals = np.bincount(classes[rows])
    if count < 2 * LEAF_ROWS or totals.max() == count:
        return Branch(rows)
    sizes = np.arange(1, count + 1)
    gains = np.tile(x_log_x[count] - x_log_x[sizes] - x_log_x[count - sizes], (len(ordered), 1))
    labels = classes[ordered]
    for label in np.flatnonzero(totals):
        below = np.cumsum(labels == label, axis=1)
        gains += x_log_x[below] + x_log_x[totals[label] - below] - x_log_x[totals[label]]
    values = np.take_along_axis(ranks, ordered, axis=1)
    gains[:, :-1][values[:, :-1] == values[:, 1:]] = 0
    gains[:, : LEAF_ROWS - 1] = gains[:, count - LEAF_ROWS :] = 0
    column, place = divmod(int(np.argmax(gains.round(6))), count)
    cut = values[column, place : place + 2].mean()
    return Branch(rows, round(gains[column, place], 6), column, cut)


def grow_entropy_tree(columns: list[Array], response: Array, leaves: int) -> Branch:
    """Grow a tree by splitting next the leaf that gains most, and return its root."""
    ranks, classes = np.array(columns), np.unique(response, return_inverse=True)[1]
    counts = np.arange(len(response) + 1)
    x_log_x = counts * np.log(np.maximum(counts, 1))
    ordered = np.argsort(ranks, axis=1)
    root = best_split(ordered, ranks, classes, x_log_x)
    open_leaves = {root: ordered}
    while len(open_leaves) < leaves and (best := max(open_leaves, key=lambda b: b.gain)).gain > 0:
        ordered = open_leaves.pop(best)
        above = (ranks[best.column] > best.cut)[ordered]
        for side in (~above, above):
            part = ordered[side].reshape(len(ranks), -1)
            best.children.append(child := best_split(part, ranks, classes, x_log_x))
            open_leaves[child] = part
    return root


@dataclass
class Node:
    conditions: list[Condition]
    mean: float
    share: float  # Of the rows.
    is_leaf: bool


def covariate_columns(design: Design) -> list[Array]:
    """Return the targets in the user's units, so that a cut also holds for a query, then the
    controls."""
    return [
        *design.targets,
        *design.sample.covariates[len(design.targets) : len(design.covariates)],
    ]


def explained(codes: Array, response: Array) -> float:
    """Return the sum of squares between the codes, beyond what chance gives a response of variance
    one."""
    counts = np.bincount(codes)
    between = np.bincount(codes, response) ** 2 / np.maximum(counts, 1)
    return float(np.float32(between.sum() - np.count_nonzero(counts)))


def screen_tests(
    columns: dict[int, Array], levels: Array, response: Array
) -> list[tuple[Condition, Array]]:
    """Find the most telling tests, each with its answer at each row: yes or no, or a number's
    rank."""
    response = (response - response.mean()) / response.std()
    found: list[tuple[float, Condition, Array]] = []
    for number, values in columns.items():
        if levels[number]:
            codes = values.astype(np.intp)
            sizes = np.bincount(codes, response) ** 2 / np.maximum(np.bincount(codes), 1)
            for level in np.argsort(-sizes, kind="stable")[:SCREENED]:
                answer = 1 * (codes == level)
                found.append((explained(answer, response), Condition(number, int(level)), answer))
        else:
            blank = np.isnan(values)
            filled = np.where(blank, -np.inf, values)
            some = np.sort(subsample(filled, SCREENING_ROWS))
            coarse = np.searchsorted(
                np.unique([*some[:: 1 + len(some) // SCREENING_BINS], some[-1]]), filled
            )
            found.append((explained(coarse, response), Condition(number, NUMERIC), filled))
            if blank.any():
                found.append((explained(1 * blank, response), Condition(number, BLANK), 1 * blank))
        found = sorted(found, key=lambda item: -item[0])[:SCREENED]
    found.sort(key=lambda item: (item[1].column, item[1].level))
    return [(test, np.unique(answer, return_inverse=True)[1]) for _, test, answer in found]


def grow_rules(
    columns: Sequence[Array], levels: Array, allowed: Sequence[int], response: Array, leaves: int
) -> list[Node]:
    """List return every node of a tree for a response of few values, with parents before their
    children."""
    response, seen = (
        1.0 * subsample(response),
        {number: subsample(columns[number]) for number in allowed},
    )
    if not seen or np.ptp(response) == 0:
        return [Node([], float(response.mean()), 1.0, True)]
    tests = screen_tests(seen, levels, response)
    answers = [answer for _, answer in tests]
    nodes = []
    # A stack, since a closure that called itself would hold the columns until a collection.
    waiting: list[tuple[Branch, list[Condition]]] = [
        (grow_entropy_tree(answers, response, leaves), [])
    ]
    while waiting:
        node, conditions = waiting.pop()
        share = len(node.rows) / len(response)
        nodes.append(Node(conditions, float(response[node.rows].mean()), share, not node.children))
        if not node.children:
            continue
        (left, right), (test, answer) = node.children, tests[node.column]
        if test.level == NUMERIC:
            values, above = seen[test.column], answer > node.cut
            if np.isnan(values[~above]).all():
                test = Condition(test.column, BLANK, holds=False)
            else:
                cut = (float(np.nanmax(values[~above])) + float(values[above].min())) / 2
                test = replace(test, cut=cut)
        waiting.append((right, [*conditions, test]))
        waiting.append((left, [*conditions, replace(test, holds=not test.holds)]))
    return nodes


def describe_condition(design: Design, condition: Condition, is_filled: bool) -> str:
    number, holds = condition.column, condition.holds
    encoding = design.covariates[number]
    if condition.level == BLANK:
        return f"{encoding.name} is {'' if holds else 'not '}blank"
    if condition.level != NUMERIC:
        return (
            f"{encoding.name} {'=' if holds else 'is not'} {encoding.code_labels[condition.level]}"
        )
    if encoding.kind == FLAG:
        words = f"{encoding.name} = {(encoding.labels or ['0', '1'])[holds]}"
    else:
        columns = covariate_columns(design)
        values = columns[number][condition.test(columns)]
        edge = np.nanmin(values) if holds else np.nanmax(values)
        if number >= len(design.targets):
            scaling = design.scalings[number]
            edge = round(float(scaling.undo(edge)), 4 - int(np.log10(scaling.scale)))
            edge = round(edge, 2) if encoding.kind == DAY else edge + 0.0
        words = f"{encoding.name} {'>=' if holds else '<='} {show_value(encoding, edge)}"
    return words + " (or blank)" * (encoding.has_blanks and not holds and not is_filled)


def describe_region(design: Design, conditions: list[Condition]) -> str:
    """Put a region into words. A cut says by itself whether it takes in blanks."""
    filled = {c.column for c in conditions if c.level == BLANK and not c.holds}
    cut = {c.column for c in conditions if c.level == NUMERIC}
    return " and ".join(
        describe_condition(design, c, c.column in filled)
        for c in conditions
        if not (c.level == BLANK and c.column in filled & cut)
    )
