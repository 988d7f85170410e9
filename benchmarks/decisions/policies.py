"""Policies: their true gain beside the oracle's and EconML's, and false claims of a gain."""

import numpy as np
import pandas as pd

from benchmarks.decisions.designs import NEW_ROWS_SEED, Design
from benchmarks.fitting import FEW_TREES
from benchmarks.running import Run
from benchmarks.tables import Table, share

TEST_ROWS = 10_000
VARYING = {
    "threshold": Design(lambda x: [np.sign(x[0] - 0.2)]),
    "slope": Design(lambda x: [1.5 * x[1]]),
    "exclusive-or": Design(lambda x: [np.sign(x[1] * x[2])]),
    "exclusive-or, 20 targets": Design(lambda x: [np.sign(x[1] * x[2])], targets=20),
    "three arms": Design(
        lambda x: [1.5 * np.sign(x[0]) * (x[1] > 0) - 0.5 * (x[1] <= 0), -np.sign(x[1])]
    ),
    "diagonal": Design(lambda x: [x[0] + x[1]]),
    "weak": Design(lambda x: [0.4 * x[1]], rows=2000, heavy_tails=True),
}
SMALL = {"rows": 600, "targets": 3}
CONSTANT = {
    "no effect": (Design(lambda x: [0], **SMALL), {}),
    "effect equals cost, heavy tails": (
        Design(lambda x: [1], **SMALL, heavy_tails=True),
        {"cost": 1},
    ),
    "three equal arms, 40 clusters": (Design(lambda x: [0.5, 0.5], **SMALL, cluster_size=15), {}),
    "budget of 0.3": (Design(lambda x: [1], **SMALL), {"budget": 0.3}),
}
GAINS = ["forest", "DRPolicyForest", "depth 2", "depth 1", "DRPolicyTree"]
GAINS += ["forest stated", "depth 2 stated"]
DEPTHS = {"depth 2": 2, "forest": None}


def econml_arms(
    design: Design, data: pd.DataFrame, test: pd.DataFrame, seed: int
) -> dict[str, np.ndarray]:
    """Assign arms with the true form of the propensity, and a booster for the outcome."""
    from econml.policy import DRPolicyForest, DRPolicyTree
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import LogisticRegression

    shared = {
        "model_regression": HistGradientBoostingRegressor(max_depth=4, random_state=seed),
        "model_propensity": LogisticRegression(),
        "random_state": seed,
    }
    peers = {
        "DRPolicyTree": DRPolicyTree(max_depth=2, **shared),
        "DRPolicyForest": DRPolicyForest(n_jobs=1, **shared),
    }
    x, w = data[design.names].to_numpy(), data[["w0", "w1"]].to_numpy()
    return {
        name: peer.fit(data.y, data.d, X=x, W=w).predict(test[design.names].to_numpy())
        for name, peer in peers.items()
    }


def gain_draw(name: str, rows: int | None, seed: int) -> dict[str, float]:
    """Return the gains over the best single arm, as shares of the oracle's."""
    design = VARYING[name]
    data, (test, effects) = design.draw(seed, rows)[0], design.draw(seed + NEW_ROWS_SEED, TEST_ROWS)
    forest, constant = design.fit(seed, 200, data), effects.mean(axis=1).max()
    arms, values = econml_arms(design, data, test, seed), {}
    for policy, depth in (DEPTHS | {"depth 1": 1}).items():
        arms[policy] = forest.policy(test, depth=depth)["assigned"].to_numpy().astype(int)
    for policy, depth in DEPTHS.items():
        stated = forest.policy(depth=depth).to_pandas().set_index("term")
        values[f"{policy} stated"] = stated.estimate["policy"]
    values |= {policy: effects[given, range(TEST_ROWS)].mean() for policy, given in arms.items()}
    oracle = effects.max(axis=0).mean() - constant
    return {policy: (value - constant) / oracle for policy, value in values.items()}


def gains(run: Run) -> Table:
    rows, seeds = [], run.seeds(5)
    for name in run.some(VARYING):
        shares = run.draws(gain_draw, seeds, name, run.size(None, 500))
        rows.append([name, *(f"{shares[c].mean():.1%} ({shares[c].min():.0%})" for c in GAINS)])
    return Table(["design", *GAINS], rows, f"The mean of {len(seeds)} draws, and the worst.")


def claim_draw(name: str, seed: int) -> dict[str, bool]:
    design, objective = CONSTANT[name]
    forest, claimed = design.fit(seed, FEW_TREES), {}
    for policy, depth in DEPTHS.items():
        gain = forest.policy(depth=depth, **objective).to_pandas().set_index("term").loc["gain"]
        claimed |= {policy: gain.ci_lower > 0, f"{policy}, p < 0.05": gain.p_value < 0.05}
    return claimed


def claims(run: Run) -> Table:
    rows, seeds = [], run.seeds(100)
    for name in run.some(CONSTANT, "budget of 0.3"):
        claimed = run.draws(claim_draw, seeds, name)
        rows.append([name, *(share(flags, 1) for flags in claimed.values())])
    return Table(["design", *claimed], rows, f"{len(seeds)} draws.")
