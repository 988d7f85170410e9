"""The nuisances of many shards, as those of one sample.

Each shard has its own posterior. The pilot averages their plug-ins over the targets, and with them
their draws, so the error that it carries falls with the number of shards as it should.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.blending import Posterior, clustering
from drrf_cli.estimator.auto.plug_in import PilotBasis
from drrf_cli.estimator.auto.posterior import Fit
from drrf_cli.estimator.nuisances import Nuisances
from drrf_cli.sample import Sample

IN_OUTCOME_UNITS = ("residual", "plug_in")
BY_ROW = (*IN_OUTCOME_UNITS, "representer", "applied", "limited", "treated_representer")


@dataclass
class ShardPart:
    """`by_row` has the arrays whose last axis is the rows, and `rest` has none of them."""

    by_row: dict[str, Array]
    rest: Nuisances
    clustering: float


def take_apart(whole: Nuisances, sample: Sample, scale: float, shards: int) -> ShardPart:
    """With the outcome's unit times `scale`, and only this shard's share of the anchors."""
    basis, model, none = whole.basis, whole.treatment_model, np.empty(0)
    by_row = {name: getattr(whole, name) for name in BY_ROW} | {"treatment": model.mean}
    by_row |= {name: by_row[name] * scale for name in IN_OUTCOME_UNITS}
    by_row |= {} if model.spread is None else {"spread": model.spread}
    if basis:
        posterior, fit, kept = basis.posterior, basis.posterior.fit, slice(None, None, shards)
        by_row |= {"mars": fit.held_out * scale, "beyond": basis.beyond_mars * scale}
        fit = replace(
            fit,
            held_out=none,
            fold_means=fit.fold_means[..., kept] * scale,
            draws=fit.draws[..., kept] * np.float32(scale),
        )
        posterior = replace(posterior, fit=fit, anchors=posterior.anchors[kept], blend=none)
        basis = replace(basis, posterior=posterior, beyond_mars=none)
    rest = replace(
        whole,
        **dict.fromkeys((*BY_ROW, "index"), none),  # type: ignore[arg-type]
        treatment_model=replace(model, mean=none, spread=None),
        basis=basis,
        bias=None if whole.bias is None else whole.bias * scale,
    )
    return ShardPart(by_row, rest, clustering(sample, whole.pseudo_outcome[0]))


class Joiner:
    """Takes one shard at a time, so that no array is ever held twice."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.by_row: dict[str, Array] = {}
        self.parts: list[ShardPart] = []
        self.anchors: list[Array] = []

    def add(self, rows: Array, part: ShardPart) -> None:
        for name, values in part.by_row.items():
            if name not in self.by_row:
                self.by_row[name] = np.empty((*values.shape[:-1], self.count), values.dtype)
            self.by_row[name][..., rows] = values
        self.parts.append(replace(part, by_row={}))
        if part.rest.basis:
            self.anchors.append(rows[part.rest.basis.posterior.anchors])

    def joined(self, sample: Sample) -> Nuisances:
        first, each, by_row = self.parts[0].rest, [part.rest for part in self.parts], self.by_row
        joined = replace(
            first,
            **{name: by_row[name] for name in BY_ROW},  # type: ignore[arg-type]
            index=np.arange(self.count),
            treatment_model=replace(
                first.treatment_model, mean=by_row["treatment"], spread=by_row.get("spread")
            ),
            curved=any(part.curved for part in each),
        )
        if biases := [part.bias for part in each if part.bias is not None]:
            joined.bias = np.sum(biases, axis=0) / len(each)
        if not first.basis:
            return joined
        # A cluster that spans shards gives them all the same error, which no averaging takes off.
        shared = clustering(sample, joined.pseudo_outcome[0])
        shared /= float(np.mean([p.clustering for p in self.parts]))
        joined.basis = PilotBasis(
            posterior=self.posterior(np.sqrt(max(shared, 1))),
            beyond_mars=by_row["beyond"],
            noise_ratio=float(np.mean([part.basis.noise_ratio for part in each])),
            is_joined=True,
        )
        return joined

    def posterior(self, widening: float) -> Posterior:
        each, anchors = (
            [part.rest.basis.posterior for part in self.parts],
            np.concatenate(self.anchors),
        )
        order, count = np.argsort(anchors), min(p.fit.draws.shape[1] for p in each)

        def in_order(arrays: list[Array]) -> Array:
            return np.concatenate(arrays, axis=-1).take(order, axis=-1)

        fit = Fit(
            held_out=self.by_row["mars"],
            fold_means=in_order([p.fit.fold_means for p in each]),
            draws=in_order([p.fit.draws[:, :count] for p in each]) * np.float32(widening),
            seen=float(np.mean([p.fit.seen for p in each])),
        )
        share = float(np.mean([p.share for p in each]))
        bends = any(p.bends for p in each)
        return replace(each[0], fit=fit, anchors=anchors[order], share=share, bends=bends)
