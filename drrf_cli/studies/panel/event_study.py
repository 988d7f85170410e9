"""An event study as a whole: its uniform band, and its test of parallel trends."""

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.bands import LargestError
from drrf_cli.inference.estimate import Estimate, Line, joint_covariance
from drrf_cli.inference.regression import wald_p_value
from drrf_cli.inference.score import Scores


def section(scores: Scores, name: str) -> dict[str, Estimate]:
    labels = (label for label in scores if label.startswith(f"{name}/"))
    return {label.partition("/")[2]: scores[label].estimate() for label in labels}


def covariance(estimates: list[Estimate]) -> Array:
    """Return the covariance. What is borrowed for lone clusters counts as each estimate's own."""
    return joint_covariance(estimates) + np.diag([each.bias_allowance**2 for each in estimates])


def testable_leads(scores: Scores) -> list[Estimate]:
    """Return all the leads, or none if one has no error."""
    leads = list(section(scores, "lead").values())
    return leads if all(lead.error > 0 for lead in leads) else []


def pretrend_p_value(scores: Scores) -> float:
    """Test that the leads are all zero. The p-value is NaN if there are none."""
    if not (leads := testable_leads(scores)):
        return np.nan
    degrees = max(min(lead.degrees or np.inf for lead in leads), len(leads))
    return wald_p_value(np.array([lead.value for lead in leads]), covariance(leads), degrees)


def drift_p_value(scores: Scores) -> float:
    """Test against leads that lie on a line, as under a steady drift, which has more power."""
    from scipy.special import stdtr

    if not (leads := testable_leads(scores)):
        return np.nan
    steps = np.arange(1.0, len(leads) + 1)
    error = np.sqrt(steps @ covariance(leads) @ steps)
    degrees = min(lead.degrees or np.inf for lead in leads)
    return float(2 * stdtr(degrees, -abs(steps @ [lead.value for lead in leads]) / error))


def uniform_band(scores: Scores, level: float) -> list[Line]:
    """Return each event time's interval, at the level at which all of them hold at once."""

    estimates = section(scores, "event_time")
    noisy = [estimate for estimate in estimates.values() if estimate.error > 0]
    if len(noisy) > 1:
        level = 1 - LargestError.of(covariance(noisy)).pointwise_miss(1 - level)
    return [estimate.line("event_time", term, level) for term, estimate in estimates.items()]
