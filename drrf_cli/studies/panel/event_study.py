"""An event study as a whole: its uniform band, and its test of parallel trends."""

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.estimate import Estimate, Line
from drrf_cli.inference.score import Scores

BAND_DRAWS = 20_000  # The band's width then moves by under 1%.


def section(scores: Scores, name: str) -> dict[str, Estimate]:
    labels = (label for label in scores if label.startswith(f"{name}/"))
    return {label.partition("/")[2]: scores[label].estimate() for label in labels}


def covariance(estimates: list[Estimate]) -> Array:
    """What is borrowed for lone clusters counts as each estimate's own."""
    shifts = np.array([estimate.shifts for estimate in estimates])
    found = shifts @ shifts.T * (1 - 1 / shifts.shape[1])
    return found + np.diag([estimate.bias_allowance**2 for estimate in estimates])


def testable_leads(scores: Scores) -> list[Estimate]:
    """All of them, or none if one has no error."""
    leads = list(section(scores, "lead").values())
    return leads if all(lead.error > 0 for lead in leads) else []


def pretrend_p_value(scores: Scores) -> float:
    """A Wald test that the leads are all zero, against Hotelling's law. NaN if there are none."""
    from scipy.special import fdtrc

    if not (leads := testable_leads(scores)):
        return np.nan
    values, count = np.array([lead.value for lead in leads]), len(leads)
    statistic = values @ np.linalg.pinv(covariance(leads), hermitian=True) @ values
    degrees = max(min(lead.degrees or np.inf for lead in leads), count)
    left = degrees - count + 1
    return float(fdtrc(count, left, statistic * left / (count * degrees)))


def drift_p_value(scores: Scores) -> float:
    """The same against leads that lie on a line, which a steady drift gives. It has more power."""
    from scipy.special import stdtr

    if not (leads := testable_leads(scores)):
        return np.nan
    steps = np.arange(1.0, len(leads) + 1)
    error = np.sqrt(steps @ covariance(leads) @ steps)
    degrees = min(lead.degrees or np.inf for lead in leads)
    return float(2 * stdtr(degrees, -abs(steps @ [lead.value for lead in leads]) / error))


def uniform_band(scores: Scores, level: float) -> list[Line]:
    """Each event time's interval, at the level at which all of them hold at once."""
    from scipy.special import ndtr

    estimates = section(scores, "event_time")
    noisy = [estimate for estimate in estimates.values() if estimate.error > 0]
    if len(noisy) > 1:
        errors = np.array([estimate.error for estimate in noisy])
        sizes, axes = np.linalg.eigh(covariance(noisy) / np.outer(errors, errors))
        draws = np.random.default_rng(0).standard_normal((BAND_DRAWS, len(noisy)))
        largest = np.abs(draws * np.sqrt(sizes.clip(0)) @ axes.T).max(axis=1)
        level = max(level, 2 * ndtr(np.quantile(largest, level)) - 1)
    return [estimate.line("event_time", term, level) for term, estimate in estimates.items()]
