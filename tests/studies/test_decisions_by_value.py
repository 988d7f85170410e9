"""`curve`, `evaluate` and `sensitivity` for every estimand, against a textbook estimator's scores.

All use the surveys, since a branch that forgot the weights or the clusters would show only there.
"""

import numpy as np
import pytest
from scipy import stats
from studies.plain import (
    QUESTIONS,
    agrees,
    by_contrast,
    fitted,
    least_squares,
    plain_scores,
    study,
    summary,
)

# A ratio of two effects has no bound, so `sensitivity` refuses an instrument.
BOUNDED = [name for name, question in QUESTIONS.items() if "instrument" not in question.options]
X = np.arange(3)
# Each x has a third of the rows, so the noise of cross-fitted nuisances counts for more.
IN_A_GROUP = {"errors": 0.75, "ratio": 0.25}

pytestmark = [
    pytest.mark.filterwarnings("ignore::drrf_cli.DrrfWarning"),
    pytest.mark.usefixtures("few_folds"),
]


@pytest.mark.parametrize("name", QUESTIONS)
def test_the_curve_is_the_effect_at_each_value(name):
    curves = by_contrast(fitted(name, True).curve(), ["value"])
    for curve, score in zip(curves, plain_scores(name, True), strict=True):
        assert list(curve.index) == list(X)
        for x, line in curve.rename(columns={"effect": "estimate"}).iterrows():
            assert agrees(line, score.mean(score.data.x == x), **IN_A_GROUP)


@pytest.mark.parametrize("name", QUESTIONS)
def test_evaluate_compares_the_model_with_the_new_rows_own_scores(name):
    forest, new = fitted(name, True), study(name, True, seed=1)
    tables, predictions = (
        by_contrast(forest.evaluate(new)),
        forest.predict(new).reshape(len(new), -1),
    )
    for table, score, effects in zip(
        tables, plain_scores(name, True, 1), predictions.T, strict=True
    ):
        assert agrees(table.loc["average", "ate"], score.mean())

        predicted = table.loc["average", "predicted"]
        expected = np.average(effects, weights=score.weights)
        assert predicted.estimate == pytest.approx(expected, abs=predicted.std_error / 4)

        # The model ranks the three values of x, so they are its groups, and give its slope.
        levels, groups = np.unique(effects, return_inverse=True)
        means = [score.mean(groups == group) for group in X]
        for (_, line), mean in zip(table.loc["group"].iterrows(), means, strict=True):
            assert agrees(line, mean, **IN_A_GROUP)
        features, sizes = np.column_stack([np.ones(3), levels]), np.bincount(groups, score.weights)
        slope = table.loc["calibration", "slope"]
        expected = least_squares(features, [value for value, _ in means], sizes)[1]
        assert slope.estimate == pytest.approx(expected, abs=IN_A_GROUP["errors"] * slope.std_error)


@pytest.mark.parametrize("name", BOUNDED)
def test_sensitivity_bounds_the_bias_by_the_residuals_and_the_representer(name):
    tables = by_contrast(fitted(name, True).sensitivity(outcome_share=0.1, treatment_share=0.04))
    for table, score in zip(tables, plain_scores(name, True), strict=True):
        lower, upper = table.estimate["bound"][["lower", "upper"]]
        (value, error), bias = score.mean(), (upper - lower) / 2
        assert lower + bias == pytest.approx(value, abs=error / 2)
        assert bias == pytest.approx(score.bias_scale() * np.sqrt(0.1 * 0.04 / 0.96), rel=0.06)


@pytest.mark.parametrize("name", BOUNDED)
def test_a_confounder_of_the_robustness_value_takes_the_bound_to_zero(name):
    forest = fitted(name, True)
    for term, column in (("estimate", "estimate"), ("interval", "ci_lower")):
        share = by_contrast(forest.sensitivity())[0].estimate["robustness", term]
        table = by_contrast(forest.sensitivity(outcome_share=share, treatment_share=share))[0]
        assert share > 0 and table[column]["bound", "lower"] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("name", BOUNDED)
def test_with_no_confounder_the_bounds_are_the_summarys_average(name):
    tables = by_contrast(fitted(name, True).sensitivity(outcome_share=0, treatment_share=0))
    for table, whole in zip(tables, summary(name, True), strict=True):
        average, bound = whole.loc["average", "ate"], table.loc["bound", "lower"]
        assert bound.estimate == pytest.approx(average.estimate, rel=1e-9)
        assert bound.std_error == pytest.approx(average.std_error, rel=1e-9)
        one_sided = stats.t.ppf(0.95, study(name, True).school.nunique() - 1)
        assert bound.ci_lower == pytest.approx(average.estimate - one_sided * average.std_error)
