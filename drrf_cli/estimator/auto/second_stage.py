"""The forest that the default method grows on the scores."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.forest.additive import plan_term
from drrf_cli.forest.bins import Bins
from drrf_cli.forest.effect import EffectForest
from drrf_cli.forest.growing import Recipe, grow_forest, honest_rules
from drrf_cli.forest.rows import Rows, child_seed
from drrf_cli.forest.tuning import choose_leaf, choose_steps

TREES = 1000
BAG_SIZE = 4
BOOSTED_BAGS = 50  # Each repeats the boosting, so there are fewer, with more trees in each.
BIAS_BAGS = 50
BIAS_FINENESS = 4  # The bias forest's leaves are this many times smaller than the forest's.


@dataclass
class SecondStage:
    """A forest, its out-of-bag effect and error at the scored rows, and what was chosen."""

    effect: EffectForest
    out_of_bag: Array
    out_of_bag_error: Array
    choices: dict[str, str]


def bag_layout(trees: int, most_bags: int | None = None) -> tuple[int, int]:
    """An even number of bags, and their size, that hold at least this many trees."""
    size = BAG_SIZE if trees >= 40 else 2
    bags = min(max(4, 2 * -(-trees // (2 * size))), most_bags or trees + 4)
    return bags, max(size, -(-trees // bags))


def variance_inflation(residuals: Rows, targets: int, shared_error: float) -> float:
    """Allowances for errors that neither the bags nor the bias forest can see. docs/method.md has why."""
    squares = residuals.labels**2
    kurtosis = np.mean(squares**2) / max(squares.mean() ** 2, 1e-300)
    heavy_tails = np.clip(20 * (kurtosis - 3) / len(squares), 0, 0.4)
    return float((1 + 0.1 * min(targets - 1, 5)) * (1 + shared_error) * (1 + heavy_tails))


def grow_effect_forest(
    cross: Crossfit,
    bins: Bins,
    rows: Rows,
    shared_error: float,
    trees: int | None,
    min_leaf: int | None,
) -> SecondStage:
    seed, columns = child_seed(cross.seed, 3), len(rows.levels)
    workers = cross.workers.unless_small(len(rows) * columns)
    several = cross.sample.target_count > 1
    term = plan_term(bins, rows, child_seed(seed, 0), workers) if "term" in cross.steps else None
    steps = 0
    if several and "target_boosting" in cross.steps:
        steps = choose_steps(rows, term, child_seed(seed, 1), workers)
    leaf = min_leaf or choose_leaf(rows, term, steps, child_seed(seed, 2), workers)
    bags, size = bag_layout(trees or TREES, BOOSTED_BAGS if steps else None)
    recipe = Recipe(honest_rules(leaf, columns), size, term, steps)
    forest, left_out = grow_forest("Forest", rows, recipe, bags, child_seed(seed, 3), workers)

    effect, bias = EffectForest(forest, None, 1.0), np.zeros(len(rows))
    if "bias" in cross.steps:
        residuals = replace(rows, labels=rows.labels - left_out.effect)
        recipe = Recipe(honest_rules(max(3, leaf // BIAS_FINENESS), columns), bag_size=2)
        finer, finer_left_out = grow_forest(
            "Bias", residuals, recipe, BIAS_BAGS, child_seed(seed, 4), workers
        )
        inflation = variance_inflation(residuals, cross.sample.target_count, shared_error)
        effect, bias = EffectForest(forest, finer, inflation), finer_left_out.effect

    under = [f"additive lasso ({np.count_nonzero(term.coef)} terms)"] if term else []
    under += [f"{steps} boosting steps"] if steps else []
    choices = {
        "forest": f"{bags * size:,} trees in {bags} bags, leaves of {leaf:,} rows or more",
        "under the forest": " + ".join(under) or "nothing",
    }
    return SecondStage(effect, left_out.effect, effect.error(left_out.variance, bias), choices)
