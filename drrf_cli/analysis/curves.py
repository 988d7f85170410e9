"""The mean effect among the rows with each value of one target, whatever their other targets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import stdtrit

from drrf_cli.analysis.applicability import admit, chosen_targets
from drrf_cli.analysis.groups import FEW_VALUES, SMALL_GROUP, has_words, value_label
from drrf_cli.analysis.smoothing import Means, smooth_means
from drrf_cli.arrays import Array, chunks
from drrf_cli.columns.schema import Encoding, Schema
from drrf_cli.files import arrow
from drrf_cli.files.columns import DAY
from drrf_cli.findings import Findings
from drrf_cli.inference.bands import LargestError
from drrf_cli.inference.score import LEAST_COMPARED, Score
from drrf_cli.model.model import Model
from drrf_cli.model.results import decode
from drrf_cli.specification import Columns
from drrf_cli.wording import listing
from drrf_cli.workers.threads import Workers, one_thread_each

# The quantiles at which a number's curve is given. Further out it would rest on very few rows.
GRID = np.linspace(0.02, 0.98, 49)
TRIMMED = 0.002  # Of the rows at each end, left out so that a stray value cannot tilt the curve.
# A value with this share of the rows, such as a spend of zero, may be a case apart. It gets its own
# mean, which is noisier than the curve but borrows nothing from its neighbours.
COMMON_SHARE = 0.2
NARROW_CELLS = 280  # Seven for each knot of the spline.

SUMMED_CURVES = 8  # In one pass over a folder of scores. Each takes about 25 MB.
# A curve's target and contrast, and its scores with their layout and values of the target.
CurveInputs = Iterator[tuple[int, int, Score, "Layout", Array]]


@dataclass
class Layout:
    """A curve is given at the values that have a mean to themselves, then at those of a grid."""

    apart: Array
    groups: Array  # Each row's place in `apart`, or -1.
    grid: Array
    fitted: Array  # The rows that the smooth part is fitted to.

    @property
    def values(self) -> Array:
        return np.append(self.apart, self.grid)


def tidy_grid(values: Array, are_days: bool) -> Array:
    """Return quantiles, rounded as far as keeps them apart. Days are left as they occur."""
    grid = np.unique(np.quantile(np.sort(values), GRID, method="inverted_cdf"))
    if len(grid) < 2 or are_days:
        return grid
    digits = 1 - int(np.floor(np.log10(np.diff(grid).min())))
    return np.unique(np.clip([round(v, digits) for v in grid.tolist()], values.min(), values.max()))


def lay_out(target: Encoding, values: Array) -> Layout:
    distinct, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    blank = np.isnan(distinct)
    grid, fitted = np.empty(0), np.zeros(len(values), bool)
    known = counts[~blank]
    if target.levels:
        apart = np.ones(len(distinct), bool)
    elif known.sum() - np.sort(known)[-FEW_VALUES:].sum() <= GRID[0] * known.sum():
        # A count, say. Its rarest values are left out, as the tails of a grid are.
        apart = blank | (counts >= min(SMALL_GROUP, GRID[0] * known.sum()))
    else:
        apart = blank | (counts >= COMMON_SHARE * len(values))
        low, high = np.quantile(values[~apart[places]], [TRIMMED, 1 - TRIMMED], method="nearest")
        fitted = ~apart[places] & (values >= low) & (values <= high)
        grid = np.setdiff1d(tidy_grid(values[fitted], target.kind == DAY), distinct[apart])
    return Layout(distinct[apart], np.where(apart, np.cumsum(apart) - 1, -1)[places], grid, fitted)


class Cells:
    """These narrow ranges of a target, laid out from a sample, let the scores of many rows be added
    up. The values that stand apart come first, and the unused last."""

    def __init__(self, target: Encoding, sample: Array) -> None:
        every_level = np.arange(target.levels, dtype=float)
        self.layout = lay_out(target, every_level if target.levels else sample)
        fitted = np.empty(0) if target.levels else sample[self.layout.fitted]
        shares = np.linspace(0, 1, NARROW_CELLS + 1)
        self.span = (fitted.min(), fitted.max()) if len(fitted) else (np.inf, -np.inf)
        tops = np.quantile(fitted, shares[1:], method="lower") if len(fitted) else fitted
        self.tops = np.unique(tops)
        places = np.searchsorted(self.tops, fitted)
        means = np.bincount(places, fitted) / np.bincount(places)
        self.apart = self.layout.apart
        if target.has_blanks and not target.levels:
            self.apart = np.unique(np.append(self.apart, np.nan))
        self.values = np.concatenate([self.apart, means, [np.nan]])

    def of(self, values: Array) -> Array:
        cells = len(self.apart) + np.searchsorted(self.tops, values)
        cells[~((self.span[0] <= values) & (values <= self.span[1]))] = len(self.values) - 1
        is_apart = np.isin(values, self.apart) | np.isnan(values)
        cells[is_apart] = np.searchsorted(self.apart, values[is_apart])
        return cells

    def laid_out(self, cells: Array) -> Layout:
        """Return the layout of entries that lie in these cells."""
        is_apart = cells < len(self.apart)
        present, places = np.unique(cells[is_apart], return_inverse=True)
        groups = np.full(len(cells), -1)
        groups[is_apart] = places
        fitted = ~is_apart & (cells < len(self.values) - 1)
        return Layout(self.apart[present], groups, self.layout.grid, fitted)


@dataclass
class Curve:
    """A curve follows one contrast along one target. `smooth` marks the values on its spline."""

    contrast: int
    target: Encoding
    values: Array
    smooth: Array
    effect: Array
    std_error: Array
    ci_lower: Array
    ci_upper: Array
    is_rough: bool = False  # Whether some value's mean rests on few rows.


def group_means(groups: Array, scores: Array, weights: Array, clusters: Array) -> Means:
    """Return each group's mean with its jackknife, as `Score.jackknife` would one at a time."""
    totals = np.bincount(groups, weights)
    means = np.bincount(groups, weights * scores) / totals
    cells, places = np.unique(clusters.astype(np.int64) * len(totals) + groups, return_inverse=True)
    cluster, group = np.divmod(cells, len(totals))
    rest = np.maximum(totals[group] - np.bincount(places, weights), 1e-12 * totals[group])
    counts = np.bincount(group)
    moves = np.bincount(places, weights * (scores - means[groups])) / rest
    shifts = sparse.csr_array((moves * np.sqrt(1 - 1 / counts[group]), (cluster, group)))
    return Means(means, (shifts.T @ shifts).toarray(), counts - 1.0, np.zeros(len(means)))


def lacks_comparison(groups: Array, rows: Array, compared: Array, count: int) -> Array:
    """Tell which groups have too few compared rows, as `Score.estimate` judges it."""
    least = np.minimum(LEAST_COMPARED, np.bincount(groups, rows, count) / 2)
    return np.bincount(groups, rows * compared, count) < least


def curve_means(score: Score, layout: Layout, values: Array) -> Means:
    """Estimate a curve from compared rows. A point without them is extrapolated, with a wide
    error."""
    compared, grouped = score.compared, layout.groups >= 0
    nearest = len(layout.apart) + np.searchsorted((layout.grid[1:] + layout.grid[:-1]) / 2, values)
    points, used = np.where(grouped, layout.groups, nearest), grouped | layout.fitted
    lacking = lacks_comparison(points[used], score.rows[used], compared[used], len(layout.values))
    used[used] = compared[used] | lacking[points[used]]

    def of(rows: Array) -> tuple[Array, Array, Array]:
        return score.numerator[rows], score.weights[rows], score.clusters[rows]

    parts, grouped, fitted = [], grouped & used, layout.fitted & used
    allowance = np.diag(lacking * score.spread**2) + score.bias_allowance**2
    if len(layout.apart):
        parts.append(group_means(layout.groups[grouped], *of(grouped)))
    if len(layout.grid):
        parts.append(smooth_means(values[fitted], *of(fitted), layout.grid))
    return Means(
        values=np.concatenate([part.values for part in parts]),
        covariance=block_diag(*(part.covariance for part in parts)) + allowance,
        freedom=np.concatenate([part.freedom for part in parts]),
        band_allowance=np.concatenate([part.band_allowance for part in parts]),
    )


def find_curves(
    model: Model,
    along: Columns,
    *,
    level: float,
    uniform: bool,
    findings: Findings,
    jobs: int | None = 1,
) -> list[Curve]:
    """Return a curve for each target and contrast. With `uniform`, all the bands hold at once."""
    admit("curve", model)
    targets = chosen_targets(model.schema, along) or range(len(model.schema.targets))
    contrasts = range(len(model.effects))
    # Šidák's share for each curve, which holds however the curves are correlated.
    level = level ** (1 / (len(targets) * len(contrasts))) if uniform else level
    curves = curves_along(model, targets, contrasts, level, uniform, jobs)
    if rough := list(dict.fromkeys(curve.target.name for curve in curves if curve.is_rough)):
        findings.report(
            "small_groups",
            f"Some values of {listing(rough)} have under {SMALL_GROUP} rows, so their intervals "
            "are rough. Merge rare levels before fitting.",
        )
    return curves


def curves_along(
    model: Model,
    targets: Sequence[int],
    contrasts: Sequence[int],
    level: float,
    uniform: bool,
    jobs: int | None,
) -> list[Curve]:
    """Return these targets' curves. With `uniform`, each band holds at all its values at once."""
    training, workers = model.training, Workers(jobs).unless_small(len(model.training))
    is_whole = training.first_part is training
    size = 1 if is_whole else max(SUMMED_CURVES // len(contrasts), 1)

    def curves_of(some: slice) -> list[Curve]:
        inputs = (from_rows if is_whole else from_sums)(model, targets[some], contrasts)
        return [curve_of(model, *given, level, uniform) for given in inputs]

    with one_thread_each():
        curves = chain(*workers.map("", curves_of, chunks(len(targets), size)))
        return sorted(curves, key=lambda curve: curve.contrast)


def from_rows(model: Model, targets: Sequence[int], contrasts: Sequence[int]) -> CurveInputs:
    for target in targets:
        layout = lay_out(model.schema.targets[target], values := model.training.targets[target])
        for contrast in contrasts:
            yield target, contrast, model.training.score(contrast), layout, values


def from_sums(model: Model, targets: Sequence[int], contrasts: Sequence[int]) -> CurveInputs:
    sample = model.training.first_part.targets
    cells = {target: Cells(model.schema.targets[target], sample[target]) for target in targets}
    asked = [(target, contrast) for target in targets for contrast in contrasts]
    sums = model.training.by_cell(
        lambda part: ((part.score(c), cells[t].of(part.targets[t])) for t, c in asked),
        max(len(ranges.values) for ranges in cells.values()),
    )
    for (target, contrast), (score, places) in zip(asked, sums, strict=True):
        yield target, contrast, score, cells[target].laid_out(places), cells[target].values[places]


def curve_of(
    model: Model,
    target: int,
    contrast: int,
    score: Score,
    layout: Layout,
    values: Array,
    level: float,
    uniform: bool,
) -> Curve:
    means, order = curve_means(score, layout, values), np.argsort(layout.values)
    miss = LargestError.of(means.covariance).pointwise_miss(1 - level) if uniform else 1 - level
    freedom = np.where(means.freedom > 0, means.freedom, np.nan)[order]
    effect, grouped = means.values[order], layout.groups >= 0
    error = np.where(freedom > 0, np.sqrt(np.diag(means.covariance))[order], np.nan)
    margin = -np.sqrt(error**2 + uniform * means.band_allowance[order]) * stdtrit(freedom, miss / 2)
    sizes = np.bincount(layout.groups[grouped], score.rows[grouped])
    return Curve(
        contrast=contrast,
        target=model.schema.targets[target],
        values=layout.values[order],
        smooth=order >= len(layout.apart),
        effect=effect,
        std_error=error,
        ci_lower=effect - margin,
        ci_upper=effect + margin,
        is_rough=bool(np.any(sizes < SMALL_GROUP)),
    )


def value_column(curves: list[Curve]) -> pa.Array:
    """Return the values as numbers or dates if all targets are alike, and otherwise as text."""
    targets = [curve.target for curve in curves]
    if not any(map(has_words, targets)) and len({t.kind == DAY for t in targets}) == 1:
        return decode(targets[0], np.concatenate([curve.values for curve in curves]))
    return arrow.texts([value_label(c.target, value, 15) for c in curves for value in c.values])


def curves_table(schema: Schema, curves: list[Curve]) -> pa.Table:
    columns = {}
    if len(schema.contrasts) > 1:
        contrasts = [schema.contrasts[c.contrast] for c in curves for _ in c.values]
        columns["contrast"] = arrow.texts(contrasts)
    columns["target"] = arrow.texts([c.target.name for c in curves for _ in c.values])
    columns["value"] = value_column(curves)
    for name in ("effect", "std_error", "ci_lower", "ci_upper"):
        columns[name] = arrow.floats(np.concatenate([getattr(curve, name) for curve in curves]))
    return pa.Table.from_arrays(list(columns.values()), list(columns))
