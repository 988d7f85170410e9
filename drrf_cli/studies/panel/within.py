"""Slopes within unit and period as scored rows, with learned indices taken out (Robinson 1988).

With d and y what is left of the treatment and the outcome, the slope is Σ d y / Σ d².
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from drrf_cli.arrays import Array, unit_variance
from drrf_cli.columns.design import Design
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.clusters import effective_count
from drrf_cli.inference.score import ATE, UNADJUSTED
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.families import regress
from drrf_cli.learners.features import CONTROL, TARGET, TARGET_BEND, Covariates, build_covariates
from drrf_cli.studies.estimand import Estimand
from drrf_cli.studies.learner import Learner
from drrf_cli.studies.panel.arranging import assigned_categories, leave_out
from drrf_cli.studies.panel.indices import FOLDS, IndexLearner, can_learn, strongest
from drrf_cli.studies.panel.pooling import Pooled
from drrf_cli.studies.panel.scoring import RatioTerms, as_score, profiles, score_terms
from drrf_cli.studies.panel.transport import ROWS_PER_FEATURE
from drrf_cli.studies.panel.two_way import (
    Departure,
    Partialling,
    TwoWay,
    departures,
    lasting_terms,
    weight_terms,
)
from drrf_cli.studies.scored import ScoredRows
from drrf_cli.wording import counted, number, quote

FEW_CHANGING = 5  # Clusters that carry the effect, counted by their weight.
LEAST_UNEXPLAINED = 0.002  # Of the outcome's changes. Only a formula leaves so little.
LEAST_LEFT = 1e-6  # Of the treatment's variance. Less is only rounding.
FALSE_ALARMS = 0.002  # For each of the two tests of the weights.
MATTERS = 2  # Standard errors of the slope, by which it must move.
FAR = 3.5  # The same, where the move itself may be chance.


@dataclass
class Slope:
    """A slope within unit and period. Its `numerator` and `denominator` are by row."""

    average: Pooled
    numerator: Array
    denominator: Array
    share_left: float  # Of the treatment's variance.
    unexplained: float  # The share of the outcome's variance within, that the covariates leave.
    unadjusted: Pooled | None  # Without the covariates, if there are any.
    by_weights: Departure  # If effects may go with their weights.
    by_lasting: Departure | None  # If they may outlast an arm.


def pooled_slope(cross: Crossfit, dose: Array, left: Array, value: float, fitted: int) -> Pooled:
    """Jackknife a slope by cluster. `fitted` counts the coefficients that are not refitted."""
    clusters, weights = cross.sample.clusters, cross.sample.weights
    terms, sizes = (np.bincount(clusters, weights * dose * part) for part in (left, dose))
    stretch = (1 - 1 / len(sizes)) * len(dose) / max(len(dose) - fitted, 1)
    shifts = terms / np.maximum(sizes.sum() - sizes, 1e-3 * sizes.sum()) * np.sqrt(stretch)
    count = effective_count(sizes)
    return Pooled(value, shifts, 0.0, max(count - 1, 1), round(count))


def plain_slope(cross: Crossfit, effects: TwoWay, responses: list[Array], place: int) -> Pooled:
    """Fit the unadjusted slope. `responses` are the outcome and treatments, less the fixed
    effects."""
    (outcome, *columns), weights = responses, cross.sample.weights
    others = np.column_stack([np.empty((len(outcome), 0)), *columns[:place], *columns[place + 1 :]])
    dose = Partialling(effects, others, weights)(columns[place])
    dose = dose if dose.any() else np.full(len(dose), 1e-30)
    left = Partialling(effects, np.column_stack(columns), weights)(outcome)
    value = float(weights * dose @ outcome / (weights @ dose**2))
    return pooled_slope(cross, dose, left, value, int(effects.period.max()))


def pilot(
    cross: Crossfit, covariates: Covariates, treatment: Array, left: Array, taken_off: Partialling
) -> Array:
    """Fit a held-out lasso for how the slope varies, from the treatment times each target's curves.

    Taking off a unit's mean mixes its rows' effects, which would flatten those of a target that
    changes within units. Only what this leaves is flattened.
    """
    basis = covariates.values[:, covariates.of_kind(TARGET, TARGET_BEND)]
    values, scales = np.ones((len(left), 1 + basis.shape[1]), np.float32), np.ones(basis.shape[1])
    for place, column in enumerate(basis.T):
        product = taken_off(treatment * column)
        values[:, 1 + place], scales[place] = unit_variance(product), product.std() + 1e-6
    columns, spread = np.arange(values.shape[1]), left.std() or 1.0
    products = Covariates(values, np.minimum(columns, TARGET), columns)
    coefs = regress("Trends", cross, products, columns, left / spread, cross.sample.weights).coefs[
        :, 1:
    ]
    return spread * (basis @ (coefs / scales).T)[np.arange(len(left)), cross.folds]


def fit_within(cross: Crossfit, effects: TwoWay) -> tuple[list[Slope], str]:
    """Fit a slope for the dose, or for each arm but the baseline, and say what was adjusted for."""
    sample, weights = cross.sample, cross.sample.weights
    treatments = [1.0 * (sample.treatment == arm) for arm in range(1, sample.arms)]
    treatments = treatments or [sample.treatment]
    responses = [effects(values) for values in (sample.outcome, *treatments)]
    # With the period among the covariates, their products with it are trends of their own.
    timed = sample.with_controls([1.0 * effects.period])
    cross = Crossfit(timed, cross.seed, cross.workers.unless_small(len(sample)), FOLDS)
    covariates = build_covariates(timed, cross.workers, curved=can_learn(sample))
    learner = IndexLearner(cross, covariates, effects)
    linear = learner.values[:, covariates.of_kind(TARGET, CONTROL)]
    linear = strongest(linear[:, linear.any(axis=0)], responses)
    found = [learner.fit(response, weights) for response in responses if can_learn(sample)]
    indices = [unit_variance(effects(index)) for index in found if index is not None]
    room = (len(sample) - effects.unit.max() - effects.period.max()) // ROWS_PER_FEATURE
    features = np.column_stack([*indices, linear]).astype(float)[:, : max(room, 0)]

    everything = Partialling(effects, np.column_stack([features, *responses[1:]]), weights)
    left, slopes = everything(sample.outcome), []
    by_row = sample.clusters[-1] + 1 == len(sample)
    fitted = features.shape[1] + effects.period.max() + by_row * effects.unit.max()
    tested = partial(departures, sample, effects, features, treatments)
    by_weights = tested(weight_terms(effects, treatments, weights))
    by_lasting = tested(lasting_terms(effects, treatments)) if sample.arms else None
    for place, treatment in enumerate(treatments):
        others = responses[1 : 1 + place] + responses[2 + place :]
        dose = Partialling(effects, np.column_stack([features, *others]), weights)(treatment)
        dose = dose if dose.any() else np.full(len(dose), 1e-30)
        sizes = weights * dose**2
        value = float(weights * dose @ sample.outcome / sizes.sum())
        shape = np.zeros(len(dose))
        if can_learn(sample):
            shape = pilot(cross, covariates, treatment, left, everything)
        shape -= np.average(shape, weights=sizes)
        terms = weights * dose * (left - everything(shape * treatment))
        slopes.append(
            Slope(
                average=pooled_slope(cross, dose, left, value, int(fitted)),
                numerator=(value + shape) * sizes + terms,
                denominator=sizes,
                unadjusted=plain_slope(cross, effects, responses, place) if features.size else None,
                by_weights=by_weights[place],
                by_lasting=by_lasting[place] if by_lasting else None,
                share_left=float(np.mean(sizes) / treatment.var()),
                unexplained=float(np.var(left + value * dose) / max(responses[0].var(), 1e-30)),
            )
        )
    return slopes, f"linear terms: {linear.shape[1]}; learned indices: {len(indices)}"


def is_moved(slope: Slope, found: Departure, tests: int) -> bool:
    critical = -stdtrit(slope.average.degrees, FALSE_ALARMS / 2 / tests)
    error = np.linalg.norm(slope.average.shifts)
    return bool(abs(found.gap) > max(critical * found.error, MATTERS * error))


def check_weights(
    design: Design, contrast: int, slope: Slope, unit: float, findings: Findings
) -> None:
    schema, tests = design.schema, len(design.schema.contrasts)
    name, value = quote(schema.treatment), slope.average.value
    whose = f" of {quote(schema.contrasts[contrast])}" * (tests > 1)
    given = (
        f"Comparing rows within unit and period gives an effect{whose} of {number(value * unit)}"
    )
    if slope.by_lasting and is_moved(slope, slope.by_lasting, tests):
        findings.report(
            "lasting_effect",
            f"{given}, but {number((value + slope.by_lasting.gap) * unit)} if it may go on after "
            f"{name} is off. If that marks an event, make it 1 from the event on.",
            schema.treatment,
        )
        return
    gap = slope.by_weights.gap
    if is_moved(slope, slope.by_weights, tests):
        other = f"show that they do: it is then {number((value + gap) * unit)}"
    elif abs(gap) <= FAR * np.linalg.norm(slope.average.shifts):
        return  # Where no weight is negative, the two slopes are the same.
    else:
        other = "cannot tell whether they do"
    findings.report(
        "negative_weights",
        f"{given}, but that subtracts some cells' effects, or takes in another arm's. This is "
        f"wrong if effects differ between those cells, and the data {other}. Compare one arm "
        f"or dose of {name} at a time with the untreated, as a 0/1 column that stays on.",
        schema.treatment,
    )


def allowing_for_weights(design: Design, slope: Slope) -> Pooled:
    """Allow for what negative weights may have moved the slope by, if that is too little to
    refuse."""
    gap = 0.0 if "negative_weights" in design.allowed else np.nan_to_num(slope.by_weights.gap)
    return replace(slope.average, borrowed=slope.average.borrowed + float(gap) ** 2)


def score_within(
    estimand: Estimand, design: Design, learner: Learner, findings: Findings
) -> ScoredRows:
    unit, period = (np.unique(design.roles[r], return_inverse=True)[1] for r in ("unit", "time"))
    sample = leave_out(design, assigned_categories(design.sample, unit, period), findings)
    cross = learner.crossfit(replace(design, sample=sample))
    effects = TwoWay(unit, period, sample.weights)
    name = quote(design.schema.treatment)
    slopes, learners = fit_within(cross, effects)
    if min(slope.share_left for slope in slopes) < LEAST_LEFT:
        raise InputError(
            f"Nothing is left of {name} once units, periods and covariates are taken out, so "
            "there is nothing to compare. It must change differently in different units. Use "
            "--exclude for any column that is derived from it."
        )
    if len(slopes) == 1 and slopes[0].unexplained < LEAST_UNEXPLAINED:
        findings.report(
            "leak",
            f"The covariates explain nearly every change in {quote(design.schema.outcome)}"
            ", which leaves the treatment nothing to do. Use --exclude for any column that is "
            "a part or a result of the outcome.",
        )
    if (count := min(slope.average.degrees for slope in slopes) + 1) < FEW_CHANGING:
        findings.report(
            "few_treated",
            f"The changes of {name} come from about {counted(round(count), 'cluster')}, so "
            "the effect is imprecise. Add units whose treatment changes.",
        )
    runs = profiles(unit, np.vstack([design.sample.clusters, design.targets]))
    index = np.flatnonzero(np.diff(runs, prepend=-1))
    sizes = np.array([np.add.reduceat(slope.denominator, index) for slope in slopes])
    rows = RatioTerms(
        index=index,
        targets=design.targets[:, index],
        numerator=np.array([np.add.reduceat(s.numerator, index) for s in slopes]),
        denominator=sizes,
        steadier=sizes,
    )
    scale, scores = design.outcome_scaling.scale / design.dose_scaling.scale, []
    for contrast, slope in enumerate(slopes):
        check_weights(design, contrast, slope, scale, findings)
        averages = {ATE: allowing_for_weights(design, slope), UNADJUSTED: slope.unadjusted}
        scores.append({label: as_score(x, scale) for label, x in averages.items() if x})
    panel = f"{unit.max() + 1:,} units, {period.max() + 1:,} periods"
    scored = score_terms(estimand, design, learner, rows, scores)
    return replace(scored, choices={"adjustment": learners, "panel": panel})
