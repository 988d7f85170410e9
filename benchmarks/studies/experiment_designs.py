"""Experiments' exports, with a known lift. Each design gives its columns and its options."""

from collections.abc import Callable

import numpy as np

Columns = dict[str, np.ndarray]
Draw = tuple[Columns, dict[str, object]]
Design = Callable[[np.random.Generator], Draw]
ARMS = np.array(["control", "b", "c"])


def variants(rng: np.random.Generator, rows: int, arms: int = 2) -> np.ndarray:
    return ARMS[rng.integers(arms, size=rows)]


def conversion(rng: np.random.Generator, rows: int = 20_000) -> Draw:
    """One in a hundred converts."""
    activity = rng.gamma(2, 0.5, rows)
    columns = {"y": rng.binomial(1, 0.01 * activity), "pre_y": rng.poisson(3 * activity)}
    return columns | {"variant": variants(rng, rows)}, {"outcome": "y"}


def revenue(rng: np.random.Generator, rows: int = 20_000) -> Draw:
    """Three in a hundred pay, with a heavy tail."""
    level, usual = rng.lognormal(2, 1.5, rows), rng.random(rows) < 0.03

    def month() -> np.ndarray:
        pays = np.where(rng.random(rows) < 0.7, usual, rng.random(rows) < 0.03)
        return (pays * level * rng.lognormal(0, 0.5, rows)).round(2)

    return {"y": month(), "pre_y": month(), "variant": variants(rng, rows)}, {"outcome": "y"}


def ratio(rng: np.random.Generator, rows: int = 5000) -> Draw:
    """The metric is orders per visit."""
    activity, keenness = rng.gamma(1, 3, rows), rng.beta(2, 12, rows)
    visits, earlier = 1 + rng.poisson(activity, (2, rows))
    columns = {"orders": rng.binomial(visits, keenness), "visits": visits}
    columns |= {"pre_orders": rng.binomial(earlier, keenness), "pre_visits": earlier}
    return columns | {"variant": variants(rng, rows)}, {"outcome": "orders/visits"}


def sessions(rng: np.random.Generator, users: int = 1500) -> Draw:
    """Draw a row for each session, and an arm for each user."""
    user = np.repeat(np.arange(users), 1 + rng.negative_binomial(0.6, 0.1, users))
    level = rng.gamma(2, 2, users)
    columns = {"y": rng.gamma(3, level[user] / 3), "pre_y": rng.gamma(2, level / 2)[user]}
    columns |= {"user": user, "variant": variants(rng, users)[user]}
    return columns, {"outcome": "y", "cluster": "user"}


def one_line(rng: np.random.Generator, rows: int = 5000) -> Draw:
    """Draw CUPED's best case: one earlier column, and a straight line."""
    earlier = rng.normal(size=rows)
    y = 10 + earlier + rng.normal(size=rows)
    return {"y": y, "pre_y": earlier, "variant": variants(rng, rows)}, {"outcome": "y"}


def uneven(rng: np.random.Generator, rows: int = 10_000) -> Draw:
    """Draw CUPED's best case, with a tenth of the rows treated."""
    columns, options = one_line(rng, rows)
    return columns | {"variant": ARMS[rng.binomial(1, 0.1, rows)]}, options


def useless(rng: np.random.Generator, rows: int = 2000) -> Draw:
    """Draw CUPED's best case, with twenty columns of noise."""
    columns, options = one_line(rng, rows)
    return columns | {f"noise{i}": rng.normal(size=rows) for i in range(20)}, options


def several(rng: np.random.Generator, rows: int = 5000) -> Draw:
    columns, options = one_line(rng, rows)
    others = {f"pre_{i}": rng.normal(size=rows) for i in range(3)}
    return columns | others | {"y": columns["y"] + 0.5 * sum(others.values())}, options


def bent(rng: np.random.Generator, rows: int = 5000) -> Draw:
    """Spending levels off as earlier visits grow."""
    earlier = rng.poisson(rng.lognormal(1, 1, rows))
    y = 10 + 1.5 * np.log1p(earlier) + rng.normal(size=rows)
    return {"y": y, "pre_y": earlier, "variant": variants(rng, rows)}, {"outcome": "y"}


def metrics(rng: np.random.Generator, rows: int = 6000, arms: int = 3, lift: float = 0) -> Draw:
    """Draw five metrics that go together, one of them a ratio, and five earlier columns."""
    variant, age = variants(rng, rows, arms), rng.integers(18, 80, rows)
    activity, keenness = rng.gamma(2, 2, rows), rng.beta(2, 12, rows)

    def month(factor: np.ndarray | float) -> Columns:
        visits = 1 + rng.poisson(activity)
        orders = rng.binomial(visits, np.minimum(keenness * factor, 1))
        spent = (orders * rng.lognormal(3, 0.7, rows)).round(2)
        return {"visits": visits, "orders": orders, "revenue": spent}

    columns = month(1 + lift * (variant == "b") * (age > 45))
    columns |= {"minutes": rng.gamma(columns["visits"], 4).round(1)}
    columns |= {f"pre_{name}": values for name, values in month(1.0).items()}
    columns |= {"age": age, "device": rng.choice(["ios", "android", "web"], rows)}
    columns |= {"user_id": rng.permutation(rows), "variant": variant}
    return columns, {"outcome": "revenue,orders,visits,minutes,orders/visits"}
