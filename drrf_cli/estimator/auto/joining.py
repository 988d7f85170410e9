"""The scores of many shards, as those of one sample.

Each shard has its own posterior. The pilot averages their plug-ins over the targets, and with them
their draws, so the error that it carries falls with the number of shards as it should.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.blending import Posterior, clustering
from drrf_cli.estimator.auto.mars.model import MarsFit
from drrf_cli.estimator.auto.plug_in import AutoScores
from drrf_cli.sample import Sample

IN_OUTCOME_UNITS = ("residual", "plug_in", "beyond_mars")
BY_ROW = (*IN_OUTCOME_UNITS, "representer", "applied", "limited", "treated_representer")


@dataclass
class ShardScores:
    """`by_row` has the arrays whose last axis is the rows, and `rest` has none of them."""

    by_row: dict[str, Array]
    rest: AutoScores
    clustering: float


def take_apart(scores: AutoScores, sample: Sample, scale: float, shards: int) -> ShardScores:
    """With the outcome's unit times `scale`, and only this shard's share of the anchors."""
    posterior, model, fit = scores.posterior, scores.treatment_model, scores.posterior.fit
    by_row = {name: getattr(scores, name) for name in BY_ROW}
    by_row |= {name: by_row[name] * scale for name in IN_OUTCOME_UNITS}
    by_row |= {"mars": fit.held_out * scale, "treatment": model.mean}
    by_row |= {} if model.spread is None else {"spread": model.spread}
    none, kept = np.empty(0), slice(None, None, shards)
    fit = replace(
        fit,
        held_out=none,
        fold_means=fit.fold_means[..., kept] * scale,
        draws=fit.draws[..., kept] * np.float32(scale),
    )
    rest = replace(
        scores,
        **dict.fromkeys((*BY_ROW, "index"), none),  # type: ignore[arg-type]
        treatment_model=replace(model, mean=none, spread=None),
        posterior=replace(posterior, fit=fit, anchors=posterior.anchors[kept], blend=none),
    )
    return ShardScores(by_row, rest, clustering(sample, scores.score[0]))


class Joiner:
    """Takes one shard at a time, so that no array is ever held twice."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.by_row: dict[str, Array] = {}
        self.parts: list[ShardScores] = []
        self.anchors: list[Array] = []

    def add(self, rows: Array, part: ShardScores) -> None:
        for name, values in part.by_row.items():
            if name not in self.by_row:
                self.by_row[name] = np.empty((*values.shape[:-1], self.count), values.dtype)
            self.by_row[name][..., rows] = values
        self.parts.append(replace(part, by_row={}))
        self.anchors.append(rows[part.rest.posterior.anchors])

    def scores(self, sample: Sample) -> AutoScores:
        first, each, by_row = self.parts[0].rest, [part.rest for part in self.parts], self.by_row
        joined = replace(
            first,
            **{name: by_row[name] for name in BY_ROW},  # type: ignore[arg-type]
            index=np.arange(self.count),
            treatment_model=replace(
                first.treatment_model, mean=by_row["treatment"], spread=by_row.get("spread")
            ),
            curved=any(scores.curved for scores in each),
            noise_ratio=float(np.mean([scores.noise_ratio for scores in each])),
            is_joined=True,
        )
        # A cluster that spans shards gives them all the same error, which no averaging takes off.
        shared = clustering(sample, joined.score[0]) / np.mean([p.clustering for p in self.parts])
        return replace(joined, posterior=self.posterior(np.sqrt(max(shared, 1))))

    def posterior(self, widening: float) -> Posterior:
        each, anchors = [part.rest.posterior for part in self.parts], np.concatenate(self.anchors)
        order, count = np.argsort(anchors), min(p.fit.draws.shape[1] for p in each)

        def in_order(arrays: list[Array]) -> Array:
            return np.concatenate(arrays, axis=-1).take(order, axis=-1)

        fit = MarsFit(
            held_out=self.by_row["mars"],
            fold_means=in_order([p.fit.fold_means for p in each]),
            draws=in_order([p.fit.draws[:, :count] for p in each]) * np.float32(widening),
            products=each[0].fit.products,
            seen=float(np.mean([p.fit.seen for p in each])),
        )
        share = float(np.mean([p.share for p in each]))
        return replace(each[0], fit=fit, anchors=anchors[order], share=share)
