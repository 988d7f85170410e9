"""The order of a dose-response fit: density ratios, the outcome model, then its correction."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.inference.score import LEAST_COMPARED
from drrf_cli.learners.moments import Moment
from drrf_cli.learners.nuisances import TreatmentModel
from drrf_cli.learners.representer import balance
from drrf_cli.studies.dose.density import DensityRatios, fit_ratios
from drrf_cli.studies.dose.estimand import DoseFit, ResponseCurve
from drrf_cli.studies.dose.spline import (
    Smoother,
    Spline,
    applied,
    chance_bends,
    choose_spline,
    in_pile,
    knot_count,
    least_ratio,
    spaced,
    spanned,
)
from drrf_cli.studies.learner import Learner
from drrf_cli.studies.scored import Moments, NuisanceFit

DRAWN_DOSES = 40  # At which the curve is kept.


def level(dose: float) -> Moment:
    return lambda g, treatment: g(dose)


def contrast(dose: float, baseline: float) -> Moment:
    return lambda g, treatment: g(dose) - g(baseline)


def learn_outcome(
    design: Design, learner: Learner, ratios: DensityRatios, pile: Array, nodes: Array
) -> tuple[NuisanceFit, Array]:
    """Fit the contrasts, with no representer yet, and return g at the baseline and the nodes
    too."""
    scaling, sample = design.dose_scaling, design.sample
    zero = float(np.median(sample.treatment[pile])) if pile.any() else None

    def standard(dose: float) -> float:
        return zero if zero is not None and not dose else (dose - scaling.centre) / scaling.scale

    baseline, *others = map(standard, design.assignment.doses)
    contrasts, count = [contrast(dose, baseline) for dose in others], len(others)
    levels = [level(baseline), *(level(standard(node)) for node in nodes)]
    sample = replace(sample, shared_treatment=np.array([ratios.mean, ratios.spread]), pile=zero)
    moments = Moments(contrasts + levels, wants_representers=False)
    fit = learner.nuisances(replace(design, sample=sample), moments)
    found = fit.nuisances
    return replace(
        fit,
        moments=replace(moments, main=contrasts),
        task=replace(fit.task, moments=contrasts),
        nuisances=replace(found, plug_in=found.plug_in[:count], residual=found.residual[:count]),
    ), found.plug_in[count:]


def corrected(
    plug_in: Array, representer: Array, residual: Array, left: Array, weights: Array
) -> Array:
    """Return the plug-in with the part of the correction that is the same for all rows."""
    return plug_in + np.average(representer * (residual - left), weights=weights)


def with_representers(
    fit: NuisanceFit, smoother: Smoother, ratios: DensityRatios, floor: float
) -> NuisanceFit:
    """Add the representers. A contrast's spline is fitted to rows that could have had both its
    doses."""
    found, sample = fit.nuisances, fit.design.sample
    baseline, *others = smoother.spline(np.array(fit.design.assignment.doses))
    parts, residual = [], found.residual[0]
    for c, (heights, lacking) in enumerate(zip(others, fit.no_overlap, strict=True)):
        local, compared = smoother, ~lacking | (np.sum(~lacking) < LEAST_COMPARED)
        if not compared.all():
            local = replace(smoother, weights=smoother.weights * compared)
        kernel, left, scale = local.kernel(heights - baseline), local.left(residual), 1.0
        representer = kernel * local.inverse_ratios * compared
        if sample.fixed_effects:
            representer, scale = balance(representer, sample, found.index, fit.moments.main[c])
        plug_in = corrected(found.plug_in[c], representer, residual, left, local.weights)
        moment = scale * applied(kernel, ratios, local.weights, floor) * compared
        parts.append((plug_in, representer, left, moment))
    plug_in, representer, residual, moment = map(np.array, zip(*parts, strict=True))
    choices = {
        "treatment model": ratios.learners,
        "representer": f"treatment model × a spline of {len(smoother.spline.knots)} knots"
        + " and a jump at 0" * smoother.spline.has_pile,
    }
    return replace(
        fit,
        nuisances=replace(
            found,
            plug_in=plug_in,
            representer=representer,
            residual=residual,
            applied=moment,
            limited=(ratios.observed < floor) & smoother.spline.covers(smoother.dose),
            treatment_model=TreatmentModel(
                ratios.mean[None], ratios.spread, ratios.learners, density_ratios=ratios.asked
            ),
            choices=found.choices | choices,
        ),
    )


def degrees_of_freedom(shifts: Array) -> float:
    """Count the degrees of freedom of a sum of these squares (Satterthwaite)."""
    squares = np.square(shifts, dtype=float)
    spread = len(squares) * squares.var()
    return float(np.clip(2 * squares.sum() ** 2 / (spread or 1e-300), 1, max(len(squares) - 1, 1)))


def fit_doses(design: Design, learner: Learner) -> DoseFit:
    dose, weights = design.assignment.values, design.sample.weights
    asked, pile = np.array(design.assignment.doses), in_pile(dose, weights)
    rows, has_pile = float(np.sum(design.roles.get("counts", len(dose)))), bool(pile.any())
    smoothed = asked[asked != 0] if has_pile else asked
    values = spanned(dose[~pile], weights[~pile], smoothed)
    between = values[(values > asked.min()) & (values < asked.max())]
    drawn = np.sort(np.append(between, smoothed))
    # The outcome model is asked at these knots, and its curve is drawn through them.
    nodes = spaced(drawn, knot_count(rows))

    ratios = fit_ratios(learner.crossfit(design), dose, pile, asked)
    fit, heights = learn_outcome(design, learner, ratios, pile, nodes)
    residual, floor = fit.nuisances.residual[0], least_ratio(rows)
    spline = choose_spline(values, has_pile, dose, weights, residual, rows)
    smoother = Smoother(spline, dose, weights, 1 / np.maximum(ratios.observed, floor))
    left = smoother.left(residual)

    def terms(at: float, plug_in: Array) -> Array:
        representer = smoother.kernel(spline(np.array([at]))[0]) * smoother.inverse_ratios
        plug_in = corrected(plug_in, representer, residual, left, weights)
        return fit.unit * (plug_in + representer * left)

    def modelled(at: float) -> Array:
        if at in asked:
            place = asked.tolist().index(at)
            return heights[0] + (fit.nuisances.plug_in[place - 1] if place else 0)
        return Spline(nodes)(np.array([at]))[0] @ heights[1:]

    def averages(each: Iterable[Array]) -> tuple[Array, Array, list[float]]:
        """Return the means of these terms, their covariance, and its degrees of freedom."""
        means, shifts = [], []
        for curve in each:
            score = replace(fit.score(0, curve), extrapolated=None).estimate()
            means.append(score.value)
            shifts.append((score.shifts / fit.unit).astype(np.float32))
        covariance = np.array([[float(a @ b) for b in shifts] for a in shifts]) * fit.unit**2
        degrees = [degrees_of_freedom(shift) for shift in shifts]
        return np.array(means), covariance * (1 - 1 / score.clusters), degrees

    grid = np.union1d(spaced(drawn, DRAWN_DOSES), asked)
    means, covariance, degrees = averages(terms(at, modelled(at)) for at in grid)
    corrections, noise, _ = averages(terms(knot, np.zeros(len(dose))) for knot in spline.knots)
    doubted = spline(grid)[:, : len(spline.knots)] @ chance_bends(spline.knots, corrections, noise)
    curve = ResponseCurve(
        doses=grid.tolist(),
        means=means.tolist(),
        line=(means - doubted).tolist(),
        covariance=covariance.tolist(),
        degrees=degrees,
        has_pile=has_pile,
    )
    same = vars(with_representers(fit, smoother, ratios, floor))
    return DoseFit(**same, baseline_terms=terms(asked[0], heights[0]), curve=curve)
