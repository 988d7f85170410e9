"""The sums behind the global lasso, against the design matrix written out."""

import numpy as np
import pytest

from drrf_cli.learners.features import Covariates
from drrf_cli.learners.global_lasso import Layout, Objective, fold_loss


@pytest.mark.parametrize("by_arm", [False, True])
def test_a_fold_has_the_sums_of_its_weighted_design(by_arm):
    rng = np.random.default_rng(0)
    values, extra = (rng.normal(size=(3000, width)).astype(np.float32) for width in (5, 2))
    covariates = Covariates(values, np.zeros(7, int), np.arange(5), extra)
    arms, folds = rng.integers(3, size=(2, 3000))
    basis = np.column_stack([np.ones(3000), (arms == 1) - 0.3, (arms == 2) - 0.4])
    weights, y = rng.random(3000), rng.normal(size=3000)
    objective = Objective(basis[None], weights, y, arms=arms if by_arm else None)
    layout = Layout.of([np.arange(7), np.array([0, 2, 6]), np.array([0, 1])], free=3)

    loss = fold_loss(1, folds, objective, np.zeros((1, 3000)), covariates, layout)

    design = np.hstack([values, extra])[:, layout.columns] * basis[:, layout.functions]
    weighted = design.T * weights * (folds == 1)
    np.testing.assert_allclose(loss.gram, weighted @ design, atol=1e-9)
    np.testing.assert_allclose(loss.linear_term, weighted @ y, atol=1e-9)
