"""Simulated data sets whose true effect curve is known.

The six designs of "Automatic Doubly Robust Forests" (Chen, Duan, Chernozhukov and
Syrgkanis, 2025), and the errors that the paper reports for them.
"""

import numpy as np

from benchmarks.accuracy.problems import Columns, Problem

SUPPORT_SIZES = (5, 10, 15)

# RMSE on 100 grid points over 100 replications, 5,000 rows, 100 controls; k = 5, 10, 15.
PUBLISHED_RMSE = {
    "binary1": {
        "DRRF": (0.126, 0.134, 0.149), "DRRF-CV": (0.108, 0.110, 0.108),
        "ORF": (0.196, 0.201, 0.201), "ORF-CV": (0.108, 0.119, 0.130),
        "ForestDR-Linear": (0.279, 0.288, 0.281), "ForestDR-RF": (0.212, 0.316, 0.404),
    },
    "binary2": {
        "DRRF": (0.136, 0.151, 0.161), "DRRF-CV": (0.113, 0.119, 0.115),
        "ORF": (0.157, 0.157, 0.156), "ORF-CV": (0.160, 0.174, 0.189),
        "ForestDR-Linear": (0.345, 0.352, 0.345), "ForestDR-RF": (0.238, 0.351, 0.453),
    },
    "binary3": {
        "DRRF": (0.126, 0.148, 0.156), "DRRF-CV": (0.110, 0.116, 0.106),
        "ORF": (0.129, 0.174, 0.196), "ORF-CV": (0.184, 0.242, 0.293),
        "ForestDR-Linear": (0.348, 0.329, 0.338), "ForestDR-RF": (0.246, 0.379, 0.512),
    },
    "continuous1": {
        "DRRF": (0.121, 0.105, 0.091), "DRRF-CV": (0.120, 0.105, 0.093),
        "ORF": (0.125, 0.115, 0.120), "ORF-CV": (0.090, 0.101, 0.106),
    },
    "continuous2": {
        "DRRF": (0.057, 0.082, 0.112), "DRRF-CV": (0.049, 0.038, 0.039),
        "ORF": (0.127, 0.194, 0.259), "ORF-CV": (0.096, 0.131, 0.162),
    },
    "continuous3": {
        "DRRF": (0.062, 0.088, 0.142), "DRRF-CV": (0.059, 0.036, 0.034),
        "ORF": (0.161, 0.177, 0.191), "ORF-CV": (0.150, 0.242, 0.332),
    },
}  # fmt: skip


def true_effect(x: np.ndarray) -> np.ndarray:
    """Return the piecewise linear curve that all six designs share."""
    return np.select([x <= 0.3, x <= 0.6], [x + 2, 6 * x + 0.5], 5.9 - 3 * x)


def grid() -> Columns:
    """Return the 100 query points, with the true effect at each."""
    x = np.linspace(0, 1, 100)
    return {"x": x, "truth": true_effect(x)}


def simulate(design: str, k: int, seed: int, rows: int = 5000, controls: int = 100) -> Columns:
    """Draw columns y, d, x, w0, w1, ...; `k` of the controls matter."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 1, rows)
    control_mean = {"binary3": 3.0, "continuous2": 2 * x[:, None], "continuous3": 2.0}
    w = rng.standard_normal((rows, controls)) + control_mean.get(design, 0.0)
    relevant = w[:, rng.choice(controls, k, replace=False)]
    baseline = relevant @ rng.uniform(-1, 1, k)
    index = relevant @ rng.uniform(0, 1, k)
    if design.startswith("binary"):
        propensity = {
            "binary1": 0.3 + 0.4 * (x > 0.5),
            "binary2": 0.1 + 0.3 * (index > 0) + 0.4 * (x > 0.5),
            "binary3": 0.2 + 0.6 * (relevant.mean(axis=1) > 3),
        }[design]
        d = rng.binomial(1, propensity)
    else:
        power = {"continuous1": 1, "continuous2": 3, "continuous3": 2}[design]
        d = index**power + rng.uniform(-1, 1, rows)
    y = true_effect(x) * d + baseline + rng.uniform(-1, 1, rows)
    return {"y": y, "d": d, "x": x} | {f"w{j}": w[:, j] for j in range(controls)}


def paper_problem(design: str, k: int, seed: int) -> Problem:
    queries = grid()
    return Problem(simulate(design, k, seed), ["x"], {"x": queries["x"]}, queries["truth"])
