"""Whether the scores can be trusted: overlap, balance, and the held-out fit of the nuisances."""

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.schema import Encoding, Schema
from drrf_cli.estimator.auto.features import effective_values
from drrf_cli.estimator.scores import Scores
from drrf_cli.findings import Findings, counted, quote
from drrf_cli.model.model import Diagnostic
from drrf_cli.sample import Sample

# A row has poor overlap if its chance of an arm is under this part of the arm's overall share.
POOR_CHANCE = 0.05
POOR_SHARE = 0.1  # Of the rows, past which the user is warned.
PILED_VALUES = 100
POOR_DOSE_FIT = 0.99
BALANCE_LEVELS = 10  # The commonest of each category.


def held_out_r2(residuals: Array, values: Array, weights: Array) -> float:
    spread = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    return float(1 - np.average(residuals**2, weights=weights) / spread) if spread > 0 else 0.0


def overlap(sample: Sample, scores: Scores, contrast: int) -> dict[str, float]:
    model = scores.treatment_model
    if not sample.arms:
        residuals = sample.treatment - model.mean[0]
        return {"dose_r2": held_out_r2(residuals, sample.treatment, sample.weights)}
    arms = [0, min(contrast + 1, sample.arms - 1)]
    shares = sample.arm_shares[arms]
    poor = np.any(model.mean[arms] < POOR_CHANCE * shares[:, None], axis=0)
    low, high = np.quantile(model.mean[arms[1]], [0.01, 0.99])
    return {
        "propensity_p01": low,
        "propensity_p99": high,
        "poor_overlap_rows": poor.sum(),
        "limited_rows": scores.limited.sum(),
    }


def balance(
    sample: Sample, covariates: list[Encoding], index: Array, representer: Array, level: Array
) -> list[tuple[str, float, float]]:
    """Each covariate's gap, in standard deviations, before and after weighting by the representer.

    The gap is between the rows that a contrast counts for and those it counts against. Before
    weighting, the contrast is by arm or by dose alone.
    """
    weights = sample.weights[index]
    contrasts = []
    for signed in (level, representer):
        above, below = weights * np.maximum(signed, 0), weights * np.maximum(-signed, 0)
        contrasts.append(above / max(above.sum(), 1e-300) - below / max(below.sum(), 1e-300))
    found = []
    for encoding, column in zip(covariates, sample.covariates, strict=True):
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
                found.append((name, *(float(c @ part / spread) for c in contrasts)))
    return found  # type: ignore[return-value]


def diagnose(
    sample: Sample, covariates: list[Encoding], scores: Scores, unweighted: list[Array]
) -> list[Diagnostic]:
    """`unweighted` holds each contrast's representer as if the treatment depended on nothing."""
    index, found = scores.index, []
    weights = sample.weights[index]
    for contrast, representer in enumerate(scores.representer):
        size = np.abs(weights * representer)
        values = overlap(sample, scores, contrast) | {
            "effective_sample_size": size.sum() ** 2 / max(size @ size, 1e-300),
            "outcome_r2": held_out_r2(scores.residual[contrast], sample.outcome[index], weights),
            "riesz_loss": np.average(
                representer**2 - 2 * scores.applied[contrast], weights=weights
            ),
            "riesz_loss_unadjusted": -np.average(unweighted[contrast][index] ** 2, weights=weights),
        }
        found += [Diagnostic(contrast, "diagnostics", k, float(v)) for k, v in values.items()]
        gaps = balance(sample, covariates, index, representer, unweighted[contrast][index])
        found += [Diagnostic(contrast, "balance_before", name, gap) for name, gap, _ in gaps]
        found += [Diagnostic(contrast, "balance_after", name, gap) for name, _, gap in gaps]
    return found


def warn_of_piles(schema: Schema, sample: Sample, scores: Scores, findings: Findings) -> None:
    values = effective_values(sample.treatment) if scores.curved else np.inf
    if values < min(PILED_VALUES, len(sample) / 20):
        findings.warn(
            f"Piled doses: {quote(schema.treatment)} sits on about {values:.0f} common values, and "
            "the response bends. The slope at those values rests on the curve drawn between "
            "them, and intervals do not show that. To avoid it, group the doses into arms."
        )


def warn_of_overlap(
    schema: Schema, diagnostics: list[Diagnostic], rows: int, findings: Findings
) -> None:
    for item in diagnostics:
        if item.section != "diagnostics":
            continue
        if item.term == "poor_overlap_rows" and item.value > POOR_SHARE * rows:
            arm = schema.arms[item.contrast + 1]
            findings.warn(
                f"Poor overlap: {item.value:,.0f} of {rows:,} rows ({item.value / rows:.0%}) had "
                f"almost no chance of one of {quote(arm)} and {quote(schema.arms[0])}. Their "
                "effects are extrapolated, and intervals do not show that. Keep only rows that "
                "could get either arm, or use the effect on the treated in `drrf summary`."
            )
        elif item.term == "limited_rows" and item.value:
            findings.notice(f"Limited the extreme weights of {counted(int(item.value), 'row')}.")
        elif item.term == "dose_r2" and item.value > POOR_DOSE_FIT:
            findings.warn(
                f"Poor overlap: across the {rows:,} rows, the other columns explain "
                f"{item.value:.1%} of {quote(schema.treatment)}, so little is left to measure its "
                "effect by. Leave out, with --exclude, any column that is derived from it."
            )
