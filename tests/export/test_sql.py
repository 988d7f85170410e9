"""The query against `predict` and `policy`, in real engines."""

import re
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlglot
from engines import in_duckdb, in_sqlite
from helpers import RELEASED, bump, bump_forest, fit, simulate

from drrf_cli import DRRF, InputError
from drrf_cli.analysis.policy.policy import Policy
from drrf_cli.columns.queries import QueryReader
from drrf_cli.export.dialects import find_dialect
from drrf_cli.export.formula import Among, AtMost, Branch, Formula, column_edges
from drrf_cli.export.query import Query
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import Findings

pytestmark = pytest.mark.filterwarnings("ignore::drrf_cli.DrrfWarning")

NAMES = ['a "b"', "it's; --", "/* c", "select", "größe, m", "x\\", "${d}`", "Two Words"]
LABELS = ["O'Brien", 'say "hi"', "a,b", "-- no", "*/", "back\\", "Öl", "New York", "ΟΔΟΣ", "${x}"]
KINDS = ["real", "whole", "label", "code", "flag", "word", "day", "time"]
START = datetime(2020, 1, 1)


def column(kind, rng, rows):
    """Cells with blanks and ties, and numbers that rise with them."""
    steps = rng.integers(0, {"flag": 2, "word": 2, "code": 30, "label": 5}.get(kind, 12), rows)
    labels, scale = rng.permutation(LABELS), rng.choice([1e-7, 0.1, 1e9])
    cell = {
        "real": lambda step: (step - rng.choice([4, 4.3])) * scale,
        "whole": lambda step: step * step - 30,
        "label": lambda step: str(labels[step]),
        "code": lambda step: f"0{step}",
        "flag": bool,
        "word": lambda step: ["No", "Yes"][step],
        "day": lambda step: (START + timedelta(3 * step)).date(),
        "time": lambda step: START + timedelta(hours=7 * step),
    }[kind]
    blank = rng.random(rows) < rng.choice([0, 0.15])
    cells = [None if gone else cell(int(step)) for step, gone in zip(steps, blank, strict=True)]
    return cells, np.where(blank, 1.5, steps / steps.max())


def odd_cells(kind, cells, edges):
    """What training never saw, and each threshold with both of its neighbours."""
    known = [cell for cell in cells if cell is not None]
    if kind == "real":
        return [*edges, *np.nextafter(edges, np.inf), *np.nextafter(edges, -np.inf), np.nan, 1e30]
    if kind == "time":
        at = [datetime(1970, 1, 1) + timedelta(float(edge)) for edge in edges]
        return [time + timedelta(microseconds=step) for time in at for step in (-1, 0, 1)]
    if kind == "day":
        return [START.date() + timedelta(days) for days in range(-2, 40)]
    if kind == "label":
        respelt = (str.upper, str.lower, " {} ".format, lambda text: text.replace(" ", "  "))
        return ["unseen", "", "NA", *(change(cell) for cell in known[:12] for change in respelt)]
    return {
        "whole": range(-35, 99),
        "code": ["1", "2.0", "7.00", "99", "n/a"],
        "word": ["y", "0", "NA"],
    }.get(kind, [])


@cache
def awkward(seed):
    """A model of a random table, and rows to ask it about."""
    rng, rows = np.random.default_rng(seed), 300
    kinds = [KINDS[(3 * seed + i) % len(KINDS)] for i in range(3)]
    names = [NAMES[(3 * seed + i) % len(NAMES)] for i in range(3)]
    cells, signals = zip(*(column(kind, rng, rows) for kind in kinds), strict=True)
    arm = rng.integers(0, 2 + seed % 2, rows)
    y = arm * (signals[0] - 2 * signals[1] * signals[2] + signals[2]) + rng.normal(0, 0.3, rows)
    arms = np.array(["control", 'it\'s "a"', "b -- c"])[arm]
    table = pa.table(dict(zip(names, cells, strict=True)) | {"y": y, "d": arms})
    forest = fit(table, targets=names, trees=12, method="paper" if seed % 3 == 2 else "auto")
    bins, asked = forest._model.bins, {"id": range(400)}
    for i, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        edges = column_edges(bins)[bins.target.tolist().index(i)]
        pool = [*cells[i][:40], None, None, *odd_cells(kind, cells[i], edges)]
        asked[name] = pa.array([pool[j] for j in rng.integers(0, len(pool), 400)], table[name].type)
    return forest, pa.table(asked)


def exported(forest, **options):
    forest.export("query.sql", **options)
    query = Path("query.sql").read_text("utf-8")
    assert len(query.encode()) < 256_000
    return query


def has_new_level(forest, table):
    model = forest._model
    targets = QueryReader(model.schema).encode(read_whole(table, [], Reading()))
    each = (targets[i] == model.schema.targets[i].levels - 1 for i in model.averaged_targets)
    return np.any([np.zeros(len(table)), *each], axis=0)


def assert_same_effects(found, forest, table, is_table=True):
    """A query of trees gives a new level NULL."""
    assert list(found)[: table.num_columns] == table.column_names
    effects = found.filter(regex="^effect").to_numpy(float)
    expected = forest.predict(table).reshape(len(table), -1)
    if not is_table:
        expected[has_new_level(forest, table)] = np.nan
    assert np.isfinite(expected).mean() > 0.1
    np.testing.assert_allclose(effects, expected, rtol=1e-9, atol=1e-9)


def arms_of(found):
    return [None if pd.isna(arm) else arm for arm in found.assigned]


@cache
def awkward_query(seed):
    """The first are tables of their values, and the rest their own trees."""
    with patch("drrf_cli.export.exact.MOST_CELLS", 50_000 if seed < 2 else 0):
        return exported(awkward(seed)[0])


@pytest.mark.parametrize("seed", range(6))
def test_the_query_equals_predict_on_random_awkward_tables(engine, seed):
    (forest, asked), query = awkward(seed), awkward_query(seed)
    assert "smaller" not in query
    assert_same_effects(engine(asked, query), forest, asked, is_table=seed < 2)


@pytest.mark.parametrize("seed", range(3))
def test_duckdbs_own_dialect_does_too(seed):
    forest, asked = awkward(seed)
    assert_same_effects(in_duckdb(asked, exported(forest, dialect="duckdb")), forest, asked)


@pytest.mark.parametrize("dialect", ["bigquery", "snowflake", "spark"])
def test_other_dialects_parse_and_keep_their_text(dialect):
    forest, _ = awkward(5)
    query = exported(forest, dialect=dialect, table='crm."a.b"', budget=0.3, depth=1)
    (parsed,) = sqlglot.parse(query, dialect)
    texts = {node.this for node in parsed.find_all(sqlglot.exp.Literal) if node.is_string}
    assert set(forest._model.schema.arms) <= texts
    names = {node.name.lower() for node in parsed.find_all(sqlglot.exp.Column)}
    legal = map(find_dialect(dialect).legal, forest._model.schema.target_names)
    assert {name.lower() for name in legal} <= names


def test_sqlite_may_hold_every_cell_as_text():
    """As it does after `.import`."""
    for seed in (0, 5):
        forest, asked = awkward(seed)
        cells = {name: asked[name].cast(pa.string()).fill_null("") for name in asked.column_names}
        table = pa.table(cells | {"id": asked["id"]})
        found = in_sqlite(table, awkward_query(seed), {pa.int64(): "INTEGER"})
        assert_same_effects(found, forest, table, is_table=seed < 2)


def test_a_cell_that_cannot_be_read_gets_no_answer(model):
    table = pa.table({"id": range(4), "x": ["0.5", "NA", "0,5", "50%"]})
    found = in_sqlite(table, exported(DRRF.load(model), cost=0))
    assert found.effect.isna().tolist() == found.assigned.isna().tolist() == [0, 1, 1, 1]


def test_single_precision_and_a_missing_column(engine, model):
    forest = DRRF.load(model)
    edges = forest._model.bins.edges.astype(np.float32)
    table = pa.table({"id": range(len(edges)), "x": edges})
    assert_same_effects(engine(table, exported(forest)), forest, table)
    with pytest.raises(Exception, match="x"):
        engine(table.rename_columns(["id", "z"]), exported(forest))


def test_the_deepest_query_is_within_sqlites_limits():
    """The longest test at the bottom of a deep tree, in a long sum, under a limit and a policy."""
    forest, asked = awkward(0)
    model, findings = forest._model, Findings()
    query = Query([model], findings, None, None)
    query.assign_by(Policy(model, findings, budget=0.5))
    query.writer.columns[2].encoding = replace(model.schema.targets[2], has_blanks=True)
    levels = frozenset([0, len(model.schema.targets[2].labels)])
    tree = Branch(Among(2, frozenset([1])), 0.0, Branch(Among(2, levels), 1.0, 1.0))
    for _ in range(20):
        tree = Branch(AtMost(1, 0.0), 0.0, Branch(AtMost(1, 1e9), tree, 0.0))
    formula = Formula([*[Branch(AtMost(1, 0.0), 0.0, 1e-4)] * 1700, tree], limit=0.5, unit=0.9)
    found = in_sqlite(asked[:20], query.select([formula]))
    assert found.effect.max() == pytest.approx(0.5)


def test_deep_tests_are_joined_by_and(monkeypatch):
    forest, asked = awkward(0)
    deep = awkward_query(0)
    monkeypatch.setattr("drrf_cli.export.expressions.MOST_NESTING", 1)
    flat = exported(forest)
    assert flat.count("CASE") < deep.count("CASE") / 3
    known = asked.filter(~has_new_level(forest, asked))
    assert_same_effects(in_sqlite(known, flat), forest, known)


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*/*.drrf")), ids=lambda path: path.stem)
def test_every_released_model(path):
    forest, own = DRRF.load(path), path.with_name(f"{path.stem}-query.csv")
    rows = pd.read_csv(own if own.exists() else path.with_name("query.csv"))
    table = pa.Table.from_pandas(rows[forest._model.schema.target_names].assign(id=rows.index))
    assert_same_effects(in_sqlite(table, exported(forest)), forest, table)


def test_outcomes_and_arms_name_the_columns(drrf):
    data = simulate(300).assign(d=np.resize(["control", "A", "b c"], 300), z=np.arange(300) % 7)
    (forest := fit(data, outcome="y,z", targets=None)).save("m.drrf")
    table = pa.table({"id": [0, 1]})
    found = in_sqlite(table, drrf("export", "m.drrf").data.decode())
    assert list(found)[1:] == ["effect_y_A", "effect_y_b c", "effect_z_A", "effect_z_b c"]
    assert_same_effects(found, forest, table)
    one = in_sqlite(table, drrf("export", "m.drrf", "--outcome", "z").data.decode())
    assert list(one)[1:] == ["effect_A", "effect_b c"]


@pytest.mark.parametrize(
    ("seed", "objective"),
    [
        (1, {"cost": 0.2}),
        (3, {"cost": {"b -- c": 0.3, 'it\'s "a"': 0}, "minimize": True, "value": 2}),
        (0, {"depth": 2, "cost": 0.1}),
        (5, {"depth": 2, "cost": 0.1}),
    ],
)
def test_the_query_assigns_as_policy_does(engine, seed, objective):
    forest, asked = awkward(seed)
    expected = forest.policy(asked, **objective)["assigned"].to_pylist()
    found, is_new = (
        arms_of(engine(asked, exported(forest, **objective))),
        has_new_level(forest, asked),
    )
    assert len(set(expected) - {None}) > 1
    assert all(
        a == b or (new and a is None) for a, b, new in zip(found, expected, is_new, strict=True)
    )


@pytest.mark.parametrize(
    "objective", [{}, {"cost": "price", "value": 3}, {"depth": 1, "cost": 1.9, "value": 1}]
)
def test_a_budget_holds_over_the_tables_own_rows(engine, model, objective):
    forest, x = DRRF.load(model), np.linspace(0.5, 0.99, 40)
    table = pa.table({"id": range(40), "x": x, "price": np.resize([0.5, 1, 0, 4], 40)})
    expected = forest.policy(table, budget=0.3, **objective)["assigned"].to_pylist()
    assert set(expected) == {"0", "1"}
    found = engine(table, exported(forest, budget=0.3, **objective)).assigned.tolist()
    # Within one leaf of a rule, the query cannot tell which rows gain most.
    assert sorted(found) == sorted(expected) if "depth" in objective else found == expected


def test_a_budget_for_arms_of_different_costs(engine):
    forest, _ = awkward(1)
    table = forest.scores().to_pandas().drop_duplicates("row").rename(columns={"row": "id"})
    table = pa.Table.from_pandas(
        table[["id", *forest._model.schema.target_names]].reset_index(drop=True)
    )
    arms, effects = forest._model.schema.arms, forest.predict(table)
    objective = {"cost": dict(zip(arms[1:], (1, 3), strict=True)), "budget": 0.5, "value": 100}

    def worth(assigned):
        places = [arms.index(arm) for arm in assigned]
        assert np.mean([objective["cost"].get(arm, 0) for arm in assigned]) <= 0.5
        return np.c_[np.zeros(len(table)), effects][range(len(table)), places].mean()

    best = worth(forest.policy(table, **objective)["assigned"].to_pylist())
    assert worth(engine(table, exported(forest, **objective)).assigned) > 0.99 * best > 0


def test_no_arm_is_assigned_where_it_was_never_tried(drrf):
    data = simulate(800)
    (forest := fit(data.assign(d=data.d * (data.x < 0.7)), trees=12)).save("m.drrf")
    table, done = (
        pa.table({"id": range(3), "x": [0.3, 0.9, None]}),
        drrf("export", "m.drrf", "--cost", 0),
    )
    found = in_sqlite(table, done.data.decode())
    assert arms_of(found) == forest.policy(table)["assigned"].to_pylist() == ["1", None, None]
    assert found.effect.isna().tolist() == [False, True, True]


@cache
def wide(seed):
    rng = np.random.default_rng(seed)
    x, d = rng.normal(size=(4, 1500)), rng.integers(0, 2, 1500)
    y = d * (x[0] + x[1] * (x[2] > 0)) + rng.normal(size=1500)
    return pa.table({"id": range(1500), "y": y, "d": d} | {f"x{i}": x[i] for i in range(4)})


@pytest.fixture(scope="module")
def wide_forest():
    return fit(wide(0), targets="x*", controls="none")


def test_a_smaller_model_says_truly_how_far_it_strays(wide_forest, monkeypatch):
    most = 60_000
    monkeypatch.setattr("drrf_cli.export.query.MOST_BYTES", most)
    query, new = exported(wide_forest, budget=0.3), wide(1)
    found, exact = in_duckdb(new, query), wide_forest.ci(new).to_pandas()
    gap = np.sqrt(np.mean((found.effect - exact.effect) ** 2)) / exact.std_error.mean()
    stated = re.search(r"or (\S+) of the mean standard", query.replace("\n-- ", " "))
    assert len(query) < most and gap < 0.2 and 0.5 < float(stated[1]) / gap < 2
    best = np.sort(exact.effect)[-450:].sum()
    assert exact.effect[found.assigned == "1"].sum() > 0.995 * best


@cache
def directed_query(dialect=None):
    with patch("drrf_cli.export.query.MOST_BYTES", 60_000):
        return exported(bump_forest(), dialect=dialect)


def assert_follows_the_directions(engine, query):
    asked = pa.Table.from_pandas(bump(300, seed=1)[0].assign(id=range(300)))
    found, exact = engine(asked, query), bump_forest().ci(asked).to_pandas()
    assert list(found) == [*asked.column_names, "effect"]
    assert np.sqrt(np.mean((found.effect - exact.effect) ** 2)) < 0.2 * exact.std_error.mean()


def test_the_query_works_out_learned_directions(engine):
    assert_follows_the_directions(engine, directed_query())


def test_some_dialects_work_them_out_in_the_source():
    assert_follows_the_directions(in_duckdb, directed_query("duckdb"))
    assert sqlglot.parse_one(directed_query("snowflake"), "snowflake").named_selects[-1] == "EFFECT"


def test_a_query_that_strays_too_far_is_refused(wide_forest, monkeypatch):
    monkeypatch.setattr("drrf_cli.export.query.MOST_BYTES", 8000)
    monkeypatch.setattr("drrf_cli.export.query.LARGEST_GAP", 0.05)
    with pytest.raises(InputError, match="smaller model"):
        exported(wide_forest)


def test_wrong_requests_are_refused(drrf, model, dose_model):
    assert drrf("export", model, "-o", "m.csv").refused(".sql or .drrf")
    assert drrf("export", model, "--dialect", "oracle").refused("'oracle'", "bigquery")
    assert drrf("export", model, "--table", "crm.").refused("--table")
    assert drrf("export", model, "-o", "m.drrf", "--cost", 0).refused("--cost is for SQL")
    assert drrf("export", dose_model, "--budget", 0.2).code == 2

    assert b'FROM "crm"."a; --b" AS t' in drrf("export", model, "--table", "crm.a; --b").data


@pytest.mark.parametrize("kind", [pa.decimal128(38, 10), pa.decimal128(18, 3), pa.float64()])
def test_codes_keep_their_levels_in_any_numeric_type(kind):
    data, codes = simulate(300), np.array([1, 20, 123_456_789_012])
    data["store"] = codes[data.index % 3]
    data["y"] += 5 * data.d * (data.index % 3)
    forest = fit(data, targets="store", categorical="store", trees=8)
    table = pa.table({"id": range(3), "store": pa.array(codes * 1.0).cast(kind)})
    expected = forest.predict({"store": codes})
    assert np.diff(expected).min() > 3
    np.testing.assert_array_equal(forest.predict(table), expected)
    np.testing.assert_allclose(in_duckdb(table, exported(forest)).effect, expected)


def test_names_are_written_as_each_warehouse_needs_them():
    simulate(300).rename(columns={"x": "age ", "y": "a/b"}).to_csv("in.csv", index=False)
    forest = fit("in.csv", outcome=["a/b", "w1"], targets="age", trees=8)
    assert "`effect_a_b`" in exported(forest, dialect="bigquery")
    snowflake = exported(forest, dialect="snowflake", table='crm."customers"')
    assert '"CRM"."customers"' in snowflake and 't."age' in snowflake
    table = pa.table({"id": [0], "age ": [0.5]})
    assert_same_effects(in_sqlite(table, exported(forest)), forest, table)


def test_a_rule_comes_without_its_forest(model):
    assert len(exported(DRRF.load(model), depth=2, cost=2)) < 2000


def test_the_tests_for_null_take_no_room_from_a_formula(model):
    query = Query(DRRF.load(model)._models, Findings(), None, None)
    assert "THEN NULL" in query.select([Formula([])]) and query.size(0, Formula([1.5])) < 10
