"""A dose's curves, against the slopes of known responses."""

import numpy as np
import pytest

from drrf_cli.arrays import unit_variance
from drrf_cli.learners.features import fit_dose_curves


def slope_error(rows, skew):
    """How far the mean slope of the best curve is from that of a square root, as a share of it."""
    amount = np.random.default_rng(0).lognormal(0, skew, rows)
    dose, curves = unit_variance(amount), fit_dose_curves(unit_variance(amount))

    def design(at):
        return np.column_stack([np.ones(rows), at, curves(at)])

    coefs = np.linalg.lstsq(design(dose), np.sqrt(amount))[0]
    slopes = (design(dose + 1e-4) - design(dose - 1e-4)) @ coefs / 2e-4 / amount.std()
    return abs(slopes.mean() / np.mean(0.5 / np.sqrt(amount)) - 1)


def test_the_bias_of_a_curve_keeps_falling_with_the_rows():
    assert slope_error(300_000, 0.65) < min(slope_error(4000, 0.65) / 4, 0.003)


@pytest.mark.parametrize("skew", [1.0, 2.0, 3.0])
def test_a_very_skewed_dose_still_gets_orthonormal_curves(skew):
    dose = unit_variance(np.random.default_rng(1).lognormal(0, skew, 200_000))
    values = fit_dose_curves(dose)(dose)
    np.testing.assert_allclose(values.T @ values / len(dose), np.eye(values.shape[1]), atol=1e-4)
