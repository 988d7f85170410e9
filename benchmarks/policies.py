"""Policies: their true gain beside the oracle's and EconML's, false claims of a gain, and time."""

import time

import numpy as np
import pandas as pd
from common import parser, print_table
from decision_designs import FIRST_SEED, Design, draws

from drrf_cli import DRRF
from drrf_cli.analysis.policy.policy import Policy, is_clear_gain, recommend
from drrf_cli.findings import Findings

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
MONEY_BUDGETS = {"no budget": None, "budget of 0.2": 0.2}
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


def econml_arms(design: Design, data, test, seed: int) -> dict[str, np.ndarray]:
    """With the true form of the propensity, and a booster for the outcome."""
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


def measure_gain(design: Design, seed: int) -> dict:
    """Gains over the best single arm, as shares of the oracle's."""
    (data, _), (test, effects) = design.draw(seed), design.draw(seed + 10**6, TEST_ROWS)
    forest, constant = design.fit(data, seed, 200), effects.mean(axis=1).max()
    oracle = effects.max(axis=0).mean() - constant
    arms, figures = econml_arms(design, data, test, seed), {}
    for name, depth in (("depth 2", 2), ("forest", None)):
        arms[name] = forest.policy(test, depth=depth)["assigned"].to_numpy().astype(int)
        stated = forest.policy(depth=depth).to_pandas().set_index("term")
        figures[f"{name} stated"] = (stated.estimate["policy"] - constant) / oracle
    arms["depth 1"] = forest.policy(test, depth=1)["assigned"].to_numpy().astype(int)
    for name, given in arms.items():
        figures[name] = (effects[given, np.arange(TEST_ROWS)].mean() - constant) / oracle
    return figures


def measure_claims(design: Design, stakes: dict, seed: int) -> dict:
    forest, figures = design.fit(design.draw(seed)[0], seed, 8), {}
    for name, depth in (("depth 2", 2), ("forest", None)):
        gain = forest.policy(depth=depth, **stakes).to_pandas().set_index("term").loc["gain"]
        figures |= {name: int(gain.ci_lower > 0), f"{name}, p < 0.05": int(gain.p_value < 0.05)}
    return figures


def priced_rows(seed: int, rows: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """An experiment with a price and a cost for each row, its effect, and its harm to z."""
    rng = np.random.default_rng(seed)
    x, price, cost = rng.uniform([-1, 1, 0.5], [1, 3, 1.5], (rows, 3)).T
    d, effect, harm = rng.integers(0, 2, rows), 0.5 + x, 0.5 * (x > 0)
    y, z = np.array([effect, harm]) * d + rng.normal(size=(2, rows))
    columns = {"y": y, "z": z, "d": d, "x": x, "price": price, "cost": cost}
    return pd.DataFrame(columns), effect, harm


def measure_money(seed: int) -> dict:
    """The stated gain and harm, against what the policy does to new rows."""
    data, (test, effect, harm) = priced_rows(seed, 2000)[0], priced_rows(seed + 10**6, TEST_ROWS)
    options = {"targets": "x,price,cost", "randomised": True, "trees": 40, "seed": seed, "jobs": 1}
    forest, figures = DRRF(outcome="y,z", treatment="d", controls="*", **options).fit(data), {}
    net, cost = (test.price * effect - test.cost).to_numpy(), test.cost.to_numpy()
    order = np.argsort(-net / cost)
    for name, budget in MONEY_BUDGETS.items():
        stakes = {"value": "price", "cost": "cost", "budget": budget}
        given = forest.policy(test, **stakes)["assigned"].to_numpy().astype(int)
        stated = forest.policy(**stakes).to_pandas().set_index("term")
        bought = order[np.cumsum(cost[order]) <= (budget or np.inf) * TEST_ROWS]
        figures[f"{name}: of the oracle's gain"] = given @ net / net[bought].clip(0).sum()
        for what, term, each in (("gain", "policy", net), ("harm", "z", harm)):
            truth, line = np.mean(given * each), stated.loc[term]
            figures[f"{name}: {what} covered"] = int(line.ci_lower <= truth <= line.ci_upper)
    return figures


def measure_verdict(design: Design, cost: float, seed: int) -> dict:
    """Whether the report would open with a gain, where every arm only just pays for itself."""
    model = design.fit(design.draw(seed)[0], seed, 8)._model
    found = recommend(Policy(model, Findings(), value=1, cost=cost), 0.95)
    return {"claimed": int(found.is_targeted or is_clear_gain(found.best, 0.95))}


def money(seeds: range) -> None:
    found = draws("money", seeds, measure_money)
    rows = [[name, f"{own.mean():.1%}", f"{own.min():.0%}"] for name, own in found.items()]
    print_table(["", "mean", "least"], rows)


def verdicts(seeds: range) -> None:
    cases = zip(CONSTANT.items(), (0, 1, 0.5), strict=False)
    found = {
        n: draws(f"verdict {n}", seeds, measure_verdict, d, cost) for (n, (d, _)), cost in cases
    }
    print_table(["design", "claimed"], [[n, f"{x.claimed.mean():.1%}"] for n, x in found.items()])


def gains(seeds: range) -> None:
    columns = ["forest", "DRPolicyForest", "depth 2", "depth 1", "DRPolicyTree"]
    columns += ["forest stated", "depth 2 stated"]
    rows = []
    for name, design in VARYING.items():
        found = draws(f"gain {name}", seeds, measure_gain, design)
        rows.append([name, *(f"{found[c].mean():.1%} ({found[c].min():.0%})" for c in columns)])
    print_table(["design", *columns], rows)


def claims(seeds: range) -> None:
    found = {
        name: draws(f"claims {name}", seeds, measure_claims, *case).mean()
        for name, case in CONSTANT.items()
    }
    rows = [[name, *(f"{share:.1%}" for share in shares)] for name, shares in found.items()]
    print_table(["design", *next(iter(found.values())).index], rows)


def speed(seeds: range) -> None:
    design = Design(lambda x: [x[arm] * x[arm + 1] + x[0] / 2 for arm in range(4)], 100_000, 30)
    data, start = design.draw(seeds[0])[0], time.process_time()
    model = design.fit(data, seeds[0], None)._model
    fit, rows = time.process_time() - start, []
    policy = Policy(model, Findings(), depth=2)
    for name, step in (
        ("the tree", lambda: policy.rule),
        ("its value", lambda: policy.value(0.95)),
    ):
        start = time.process_time()
        step()
        rows.append([name, f"{(time.process_time() - start) / fit:.3f}"])
    print_table(["", f"processor time over the fit's {fit:.0f} s"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gains, claims, money, verdicts, speed)}
    options = parser(__doc__, shared=False)
    options.add_argument("part", choices=parts)
    options.add_argument("--draws", type=int, default=5)
    options.add_argument("--first-seed", type=int, default=FIRST_SEED)
    given = options.parse_args()
    parts[given.part](range(given.first_seed, given.first_seed + given.draws))
