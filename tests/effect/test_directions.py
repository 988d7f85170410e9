"""Effects along a combination of columns."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import bump, bump_forest, fit

from drrf_cli import DRRF, InputError
from drrf_cli.effect.curve import Directions

pytestmark = pytest.mark.filterwarnings("ignore::drrf_cli.DrrfWarning")

NEW, TRUTH = bump(1000, seed=1)


def test_a_bump_along_a_score_is_found_and_covered():
    found = bump_forest().ci(NEW).to_pandas()
    assert bump_forest()._model.effects[0].directions
    assert np.sqrt(np.mean((found.effect - TRUTH) ** 2)) < 0.3 * TRUTH.std()
    assert np.mean((found.ci_lower <= TRUTH) & (found.ci_upper >= TRUTH)) > 0.88


def test_shap_values_add_up_by_the_users_own_columns():
    found = bump_forest().explain(NEW).to_pandas()
    values = found.filter(like="shap_")
    assert list(values) == [f"shap_{name}" for name in NEW.filter(like="x")]
    np.testing.assert_allclose(values.sum(axis=1) + found.base_value, found.effect, atol=1e-9)
    sizes = values.abs().mean()
    assert sizes.shap_x4 < 0.25 * sizes[:4].min()


def test_a_straight_line_along_a_direction_gets_its_linear_shap_values():
    rng, levels = np.random.default_rng(0), np.linspace(-2, 2, 41)
    edges, weights = np.linspace(-4, 4, 1023), np.array([[0.6, -0.8]])
    directions = Directions(np.arange(2), np.zeros(2, int), levels, weights, edges[None])
    codes = rng.integers(41, size=(2, 50))
    curve = 3 * np.append(edges, 4)
    shared = directions.share_out(3 * directions.scores(codes), curve[None], codes)
    np.testing.assert_allclose(shared, 3 * weights.T * levels[codes], atol=0.01)


def test_the_model_file_holds_the_directions():
    bump_forest().save("m.drrf")
    assert DRRF.load("m.drrf").ci(NEW).equals(bump_forest().ci(NEW))


@pytest.mark.parametrize("name", ["columns", "starts", "weights", "edges"])
def test_damaged_directions_are_refused(name):
    bump_forest().save("m.drrf")
    forest = DRRF.load("m.drrf")
    (effect,) = forest._model.effects
    own = getattr(effect.directions, name)
    spoiled = own + 10**6 if own.ndim == 1 else own[:, :0]
    effect.directions = replace(effect.directions, **{name: spoiled})
    forest.save("m.drrf")
    with pytest.raises(InputError, match="damaged"):
        DRRF.load("m.drrf")


def test_threads_and_units_change_nothing():
    data = bump()[0]
    other = fit(data.assign(x1=data.x1 * 1000, y=data.y * 8), targets="x*", trees=40, jobs=2)
    found = other.predict(NEW.assign(x1=NEW.x1 * 1000)) / 8
    np.testing.assert_allclose(found, bump_forest().predict(NEW), atol=1e-6)


def test_another_row_order_gives_the_same_effects_within_their_errors():
    other = fit(bump()[0].sample(frac=1, random_state=0), targets="x*", trees=40)
    own = bump_forest().ci(NEW).to_pandas()
    assert np.std(other.predict(NEW) - own.effect) < 0.7 * own.std_error.mean()
