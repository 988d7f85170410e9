"""Whether the scores can be trusted: overlap, balance, and the held-out fit of the nuisances."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design, Positivity
from drrf_cli.inference.clusters import effective_count
from drrf_cli.inference.training import Diagnostic
from drrf_cli.learners.nuisances import Nuisances, unconditional
from drrf_cli.learners.representer import plug_in_representer
from drrf_cli.overlap.mapping import unlikely_rows
from drrf_cli.sample import Sample
from drrf_cli.studies.scored import NuisanceFit

BALANCE_LEVELS = 10  # The commonest of each category.
R2 = "outcome_r2"  # The one diagnostic that does not follow from the representer.
Weighting = tuple[Array, list[Diagnostic]]  # Another outcome's representer, and its diagnostics.


def held_out_r2(residuals: Array, values: Array, weights: Array) -> float:
    spread = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    return float(1 - np.average(residuals**2, weights=weights) / spread) if spread > 0 else 0.0


def overlap(sample: Sample, nuisances: Nuisances, contrast: int) -> dict[str, float]:
    model = nuisances.treatment_model
    if not sample.arms:
        residuals = sample.treatment - model.mean[0]
        return {"dose_r2": held_out_r2(residuals, sample.treatment, sample.weights)}
    low, high = np.quantile(model.mean[min(contrast + 1, sample.arms - 1)], [0.01, 0.99])
    return {
        "propensity_p01": low,
        "propensity_p99": high,
        "poor_overlap_rows": unlikely_rows(sample, nuisances, contrast).sum(),
        "limited_rows": nuisances.limited.sum(),
    }


def balance(
    design: Design, index: Array | slice, level: Array, representer: Array
) -> dict[str, list[float]]:
    """Return each covariate's gap, in standard deviations, before and after weighting by the
    representer.

    The gap is between the rows that a contrast counts for and those it counts against. Before
    weighting, the contrast is by arm or by dose alone. `index` has the scored rows.
    """
    sample = design.sample
    weights = sample.weights[index]
    contrasts = []
    for signed in (level[index], representer):
        above, below = weights * np.maximum(signed, 0), weights * np.maximum(-signed, 0)
        contrasts.append(above / max(above.sum(), 1e-300) - below / max(below.sum(), 1e-300))
    found = {}
    for encoding, column in zip(design.covariates, sample.covariates, strict=True):
        values = column[index].astype(np.float64)
        parts = {encoding.name: np.nan_to_num(values)}
        if encoding.levels:
            counts = np.bincount(values.astype(np.intp))
            common = np.sort(np.argsort(-counts, kind="stable")[:BALANCE_LEVELS])
            parts = {
                f"{encoding.name}={encoding.code_labels[c]}": 1.0 * (values == c) for c in common
            }
        for name, part in parts.items():
            if (spread := part.std()) > 0:
                found[name] = [float(c @ part / spread) for c in contrasts]
    return found


def diagnose(
    design: Design, fit: NuisanceFit | None, earlier: Weighting | None = None
) -> list[Diagnostic]:
    if not fit or design.traits.positivity is Positivity.NONE:
        return []
    sample, nuisances = fit.task.cross.sample, fit.nuisances
    index, found = fit.scored, []
    weights = sample.weights[index]
    seen = fit.observed or fit
    outcome = seen.task.cross.sample.outcome[index]
    fits = [held_out_r2(predicted, outcome, weights) for predicted in seen.nuisances.residual]
    if earlier and np.array_equal(earlier[0], nuisances.representer):
        return [
            replace(d, value=fits[d.contrast]) if d.term == R2 and d.section == "diagnostics" else d
            for d in earlier[1]
        ]
    # Each contrast's representer as if the treatment depended on nothing.
    unweighted = [
        plug_in_representer(sample, unconditional(sample), m).fitted[0] for m in fit.task.moments
    ]
    for contrast, representer in enumerate(nuisances.representer):
        values = overlap(sample, nuisances, contrast) | {
            "effective_sample_size": effective_count(np.abs(weights * representer)),
            R2: fits[contrast],
            "riesz_loss": np.average(
                representer**2 - 2 * nuisances.applied[contrast], weights=weights
            ),
            "riesz_loss_unadjusted": -np.average(unweighted[contrast][index] ** 2, weights=weights),
        }
        found += [Diagnostic(contrast, "diagnostics", k, float(v)) for k, v in values.items()]
        gaps = balance(design, index, unweighted[contrast], representer).items()
        found += [Diagnostic(contrast, "balance_before", name, float(gap[0])) for name, gap in gaps]
        found += [Diagnostic(contrast, "balance_after", name, float(gap[1])) for name, gap in gaps]
    lacking = fit.no_overlap[:, index].sum(axis=1)
    return found + [
        Diagnostic(contrast, "diagnostics", "uncompared_rows", float(count))
        for contrast, count in enumerate(lacking if lacking.any() else [])
    ]
