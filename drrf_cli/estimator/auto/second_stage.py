"""The forest that the default method grows on the scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.scores import Scores
from drrf_cli.estimator.task import SecondStage, Task
from drrf_cli.forest.additive import TermPlan, plan_term
from drrf_cli.forest.effect import EffectForest
from drrf_cli.forest.forest import Forest
from drrf_cli.forest.growing import OutOfBag, Recipe, bag_layout, grow_forest, honest_rules
from drrf_cli.forest.rows import Rows, child_seed
from drrf_cli.forest.tuning import choose_leaf, choose_steps

TREES = 1000
BOOSTED_BAGS = 50  # Each repeats the boosting, so there are fewer, with more trees in each.
BIAS_BAGS = 50
BIAS_FINENESS = 4  # The bias forest's leaves are this many times smaller than the forest's.


def variance_inflation(residuals: Rows, targets: int, shared_error: float) -> float:
    """For errors that neither the bags nor the bias forest can see. docs/method.md has why."""
    squares = residuals.labels**2
    kurtosis = np.mean(squares**2) / max(squares.mean() ** 2, 1e-300)
    heavy_tails = np.clip(20 * (kurtosis - 3) / len(squares), 0, 0.4)
    return float((1 + 0.1 * min(targets - 1, 5)) * (1 + shared_error) * (1 + heavy_tails))


def allow_for_bias(
    task: Task, rows: Rows, forest: Forest, left_out: OutOfBag, leaf: int, shared_error: float
) -> tuple[EffectForest, Array]:
    """The forest with wider errors, and its out-of-bag error at each row."""
    cross, columns = task.cross, len(rows.levels)
    workers = cross.workers.unless_small(len(rows) * columns)
    residuals = replace(rows, labels=rows.labels - left_out.effect)
    recipe = Recipe(honest_rules(max(3, leaf // BIAS_FINENESS), columns), bag_size=2)
    seed = child_seed(cross.seed, 3, 4)
    finer, bias = grow_forest("Bias", residuals, recipe, BIAS_BAGS, seed, workers)
    inflation = variance_inflation(residuals, cross.sample.target_count, shared_error)
    effect = EffectForest(forest, finer, inflation)
    return effect, effect.error(left_out.variance, bias.effect)


@dataclass(frozen=True)
class ForestStage:
    """Its fields are parts that a benchmark can swap."""

    plan_term: Callable[..., TermPlan | None] = plan_term
    choose_steps: Callable[..., int] = choose_steps
    choose_leaf: Callable[..., int] = choose_leaf
    allow_for_bias: Callable[..., tuple[EffectForest, Array]] = allow_for_bias

    def __call__(self, task: Task, scores: Scores, contrast: int) -> SecondStage:
        cross, rows = task.cross, replace(task.rows, labels=scores.score[contrast])
        seed, columns = child_seed(cross.seed, 3), len(rows.levels)
        workers = cross.workers.unless_small(len(rows) * columns)
        term = self.plan_term(task.bins, rows, child_seed(seed, 0), workers)
        several = cross.sample.target_count > 1
        steps = self.choose_steps(rows, term, child_seed(seed, 1), workers) if several else 0
        leaf = task.min_leaf or self.choose_leaf(rows, term, steps, child_seed(seed, 2), workers)
        bags, size = bag_layout(task.trees or TREES, BOOSTED_BAGS if steps else None)
        recipe = Recipe(honest_rules(leaf, columns), size, term, steps)
        forest, left_out = grow_forest("Forest", rows, recipe, bags, child_seed(seed, 3), workers)

        under = [f"additive lasso ({np.count_nonzero(term.coef)} terms)"] if term else []
        under += [f"{steps} boosting steps"] if steps else []
        choices = {
            "forest": f"{bags * size:,} trees in {bags} bags, leaves of {leaf:,} rows or more",
            "under the forest": " + ".join(under) or "nothing",
        }
        effect, error = self.allow_for_bias(task, rows, forest, left_out, leaf, scores.shared_error)
        return SecondStage(effect, left_out.effect, error, choices)
