"""One contrast's scores and plug-in in a shard, and a sample of all shards' rows as one.

Each shard has its own posterior. The pilot averages their plug-ins over the targets, and with them
their draws, so the error that it carries falls with the number of shards as it should.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.effect.plug_in import Ingredients, ingredients_of
from drrf_cli.effect.second_stage import weighed_scores
from drrf_cli.learners.limit import largest_effect
from drrf_cli.learners.nuisances import Nuisances
from drrf_cli.learners.task import Task

BY_ROW = ("mars", "others", "representer", "folds")
IN_UNITS = ("mars", "others", "fold_means", "draws")


@dataclass(kw_only=True)
class Contrast:
    scores: Array
    weights: Array
    parts: Ingredients
    limit: float | None

    def scaled(self, factor: float) -> "Contrast":
        own: dict[str, Any] = {name: getattr(self.parts, name) * factor for name in IN_UNITS}
        return replace(
            self,
            scores=self.scores * factor,
            parts=replace(self.parts, **own),
            limit=self.limit and self.limit * abs(factor),
        )

    def at(self, rows: Array, anchors: Array) -> "Contrast":
        """At those rows, which include those of the anchors."""
        parts, places = self.parts, np.empty(len(self.scores), np.intp)
        places[rows] = np.arange(len(rows))
        own: dict[str, Any] = {name: getattr(parts, name)[rows] for name in BY_ROW}
        own |= {name: getattr(parts, name).take(anchors, -1) for name in ("fold_means", "draws")}
        parts = replace(parts, **own, anchors=places[parts.anchors[anchors]])
        return replace(self, scores=self.scores[rows], weights=self.weights[rows], parts=parts)

    def in_order(self, order: Array) -> "Contrast":
        return self.at(order, np.argsort(np.argsort(order)[self.parts.anchors]))


def contrast_of(task: Task, nuisances: Nuisances, contrast: int) -> Contrast:
    rows = weighed_scores(task, nuisances, contrast)
    return Contrast(
        scores=rows.labels,
        weights=rows.weights,
        parts=replace(ingredients_of(task, nuisances, contrast), exact=False),
        limit=largest_effect(task.cross.sample, task.moments[contrast]),
    )


def joined(shards: list[Contrast], widening: float) -> Contrast:
    """End to end. The draws are widened for any error that the shards share."""
    each, limits = [shard.parts for shard in shards], [shard.limit for shard in shards]
    starts = np.cumsum([0, *(len(shard.scores) for shard in shards)])
    count = min(parts.draws.shape[1] for parts in each)
    own: dict[str, Any] = {
        name: np.concatenate([getattr(parts, name) for parts in each], axis=-1)
        for name in (*BY_ROW, "fold_means")
    }
    for name in ("seen", "share", "noise_ratio"):
        own[name] = float(np.mean([getattr(parts, name) for parts in each]))
    parts = Ingredients(
        **own,
        anchors=np.concatenate([p.anchors + at for p, at in zip(each, starts, strict=False)]),
        draws=np.concatenate([p.draws[:, :count] for p in each], axis=-1) * np.float32(widening),
        bends=any(parts.bends for parts in each),
        exact=False,
    )
    return Contrast(
        scores=np.concatenate([shard.scores for shard in shards]),
        weights=np.concatenate([shard.weights for shard in shards]),
        parts=parts,
        limit=None if None in limits else max(filter(None, limits)),
    )
