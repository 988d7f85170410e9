"""What must hold of a loaded model before anything uses it. Checksums cannot show this."""

import math
from dataclasses import is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.schema import MAX_KEPT_LEVELS, Schema
from drrf_cli.effect.curve import ConstantEffect, Directions
from drrf_cli.files.columns import KINDS
from drrf_cli.forest.bins import MAX_BINS, Bins
from drrf_cli.forest.forest import Forest
from drrf_cli.inference.score import ATE, EFFECT, NU2, Score
from drrf_cli.inference.training import Training
from drrf_cli.limits import LIMITS
from drrf_cli.model.model import Model
from drrf_cli.overlap.regions import BLANK, Overlap
from drrf_cli.specification import Specification, checked

LARGEST = 1e140  # Squares of sums of such values are still finite.


class Damaged(Exception):
    """The message says what is wrong with the file."""


def require(condition: object, problem: str) -> None:
    if not condition:
        raise Damaged(problem)


def restore(kind: Any, value: Any) -> Any:
    """Turn a JSON value into the annotated type, which it must match."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is UnionType:
        return None if value is None else restore(arguments[0], value)
    if kind is Any:
        return value
    if kind is Specification:
        return checked(Specification(**value))
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(
            **{name: restore(hint, value.get(name)) for name, hint in kind.__annotations__.items()}
        )
    value = float(value) if kind is float and type(value) is int else value
    require(type(value) is (origin or kind), "a header field is of the wrong type")
    if origin is list:
        return [restore(arguments[0], item) for item in value]
    if origin is dict:
        return {restore(str, key): restore(arguments[1], item) for key, item in value.items()}
    require(kind is not float or math.isfinite(value), "a header field is not finite")
    return value


def within(values: Array, low: float | Array, high: float | Array) -> bool:
    """Tell whether all values lie within the limits, which NaN does not."""
    return bool(np.all((values >= low) & (values <= high)))


def bounded(*arrays: Array) -> bool:
    return all(
        not array.size or (array.min() > -LARGEST and array.max() < LARGEST) for array in arrays
    )


def check_schema(schema: Schema, contrasts: int) -> None:
    require(0 < contrasts == len(schema.contrasts), "its arms and forests differ in number")
    require(len(schema.arm_rows) in (0, len(schema.arms)), "its arms are invalid")
    names = schema.target_names
    require(len(names) == len(set(names)) <= LIMITS["encoded features"], "its targets are invalid")
    for target in schema.targets:
        valid = target.kind in KINDS and -LARGEST < target.low <= target.high < LARGEST
        require(valid and len(target.labels) <= MAX_KEPT_LEVELS, "a target's encoding is invalid")
        require(target.distribution.is_valid(target.levels), "a target's distribution is invalid")


def check_bins(bins: Bins, schema: Schema) -> None:
    per_column = (bins.target, bins.levels, bins.marks_blank, bins.blank, bins.edge_counts)
    require(len({len(array) for array in per_column}) == 1, "its bins differ in length")
    require(
        set(bins.target.tolist()) == set(range(len(schema.targets))),
        "its bins do not match its targets",
    )
    levels = np.array([target.levels for target in schema.targets])
    require(
        len(bins.target) <= 2 * len(levels)
        and np.array_equal(bins.levels, levels[bins.target])
        and within(bins.marks_blank, 0, 1)
        and within(bins.edge_counts, 0, MAX_BINS)
        and within(bins.blank, 0, bins.edge_counts)
        and bins.edge_counts.sum() == len(bins.edges)
        and bounded(bins.edges),
        "its bins are invalid",
    )
    same_column = np.diff(np.repeat(np.arange(len(bins.target)), bins.edge_counts)) == 0
    require(np.all(np.diff(bins.edges)[same_column] >= 0), "its bins are out of order")


def check_directions(directions: Directions, bins: Bins) -> None:
    columns, weights, edges = directions.columns, directions.weights, directions.edges
    require(
        0 < len(edges) == len(weights) <= LIMITS["encoded features"]
        and 0 < len(columns) == len(directions.starts) == weights.shape[1]
        and 0 < edges.shape[1] <= MAX_BINS
        and within(columns, 0, len(bins.target) - 1)
        and within(directions.starts, 0, len(directions.values) - bins.sizes[columns])
        and bounded(directions.values, weights, edges)
        and np.all(np.square(weights).sum(axis=1) > 0)
        and np.all(np.diff(edges) >= 0),
        "its directions are invalid",
    )


def check_forest(forest: Forest, bins: Bins) -> None:
    trees, term, bags = forest.trees, forest.term, forest.bags
    unshared = len(trees) - forest.shared
    require(forest.limit is None or forest.limit > 0, "its limit on effects is invalid")
    require(
        bags > 0
        and forest.shared >= 0
        and unshared % bags == 0
        and 0 <= forest.steps < unshared // bags,
        "its bags are invalid",
    )
    per_node = (trees.child, trees.column, trees.cut, trees.value, trees.cover)
    require(
        trees.sizes.min() > 0
        and {len(array) for array in per_node} == {trees.sizes.sum(dtype=np.int64)}
        and trees.ranks.shape == (len(trees), bins.levels.sum())
        and forest.depth > 0
        and bounded(trees.value, forest.intercepts),
        "a tree is invalid",
    )
    require(
        len(term.columns) == len(term.starts)
        and within(term.columns, 0, len(bins.target) - 1)
        and within(term.starts, 0, len(term.positions) - bins.sizes[term.columns])
        and within(term.positions, 0, len(term.heights) - 1)
        and term.heights.shape[1] == bags
        and bounded(term.heights),
        "its additive term is invalid",
    )


def check_score(score: Score) -> None:
    parts = [part for part in vars(score).values() if np.ndim(part)]
    require(
        len({len(part) for part in parts}) == 1
        and bounded(score.numerator, np.asarray(score.denominator))
        and within(score.weights, 0, 1e13)
        and score.weights.any()
        and (score.counts is None or within(score.counts, 1, 1e13))
        and (score.sizes is None or within(score.sizes, 0, 1e13))
        and score.clusters[0] == 0
        and within(np.diff(score.clusters), 0, 1)
        and 0 <= score.spread < LARGEST
        and 1 <= score.spread_power <= 3
        and 0 <= score.unscored <= 1
        and 0 <= score.bias_allowance < LARGEST
        and (score.degrees is None or score.degrees >= 1),
        "its scores are invalid",
    )


def check_training(training: Training, schema: Schema) -> None:
    rows, contrasts = len(training.rows), len(schema.contrasts)
    parts = (training.representer, training.residual, training.effect, training.std_error)
    require(
        training.treatment.shape == training.outcome.shape == (rows,)
        and all(array.shape == (contrasts, rows) for array in parts)
        and training.targets.shape == (len(schema.targets), rows),
        "its training arrays differ in shape",
    )
    require(bounded(*parts, training.treatment), "its scores are invalid")
    for scores in training.scores:
        effect = scores[EFFECT]
        require(
            ATE in scores
            and len(effect.weights) == len(scores.get(NU2, effect).weights) == rows
            and effect.weights.min() > 1e-15
            and effect.clusters[-1] >= (7 if schema.targets else 1),
            "its scores are invalid",
        )
        for score in scores.values():
            check_score(score)
    for target, values in zip(schema.targets, training.targets, strict=True):
        known = values if target.levels else values[~np.isnan(values)]
        low, high = (0, target.levels - 1) if target.levels else (target.low, target.high)
        require(within(known, low, high), "its training targets are invalid")


def check_overlap(overlap: Overlap, schema: Schema) -> None:
    require(
        0 <= overlap.spread < LARGEST
        and 0 <= overlap.everywhere < LARGEST
        and all(0 <= gap.contrast < len(schema.contrasts) for gap in overlap.violations)
        and all(
            0 <= c.column < len(schema.targets) and BLANK <= c.level <= MAX_KEPT_LEVELS + 1
            for gap in overlap.violations
            for c in gap.conditions
        ),
        "its map of overlap is invalid",
    )


def check_model(model: Model) -> None:
    check_schema(model.schema, len(model.effects))
    check_bins(model.bins, model.schema)
    for effect in model.effects:
        require(
            isinstance(effect, ConstantEffect) == (not model.schema.targets), "it lacks a forest"
        )
        if isinstance(effect, ConstantEffect):
            continue
        require(1 <= effect.inflation <= 100, "its bias allowance is invalid")
        if effect.directions is not None:
            check_directions(effect.directions, model.bins)
        for forest in filter(None, (effect.forest, effect.bias)):
            check_forest(forest, effect.all_bins(model.bins))
    if type(model.training) is Training:
        check_training(model.training, model.schema)
    elif not model.is_slim:  # The rows of a folder are checked as they are read.
        for scores in model.training.totals:
            require({EFFECT, ATE} <= scores.keys(), "its scores are invalid")
            for score in scores.values():
                check_score(score)
    if model.overlap:
        check_overlap(model.overlap, model.schema)
    record, contrasts = model.record, range(len(model.effects))
    require(
        all(d.contrast in contrasts for d in record.diagnostics),
        "its record is invalid",
    )


def check_models(models: list[Model]) -> None:
    first = models[0].schema
    for model in models:
        check_model(model)
        alike = (model.schema.targets, model.schema.contrasts) == (first.targets, first.contrasts)
        require(alike, "its outcomes differ in their targets")
