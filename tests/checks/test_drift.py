"""Fresh rows of the same law raise no alarm, and a target that has moved does."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import RELEASED

from drrf_cli import DRRF, DrrfWarning
from drrf_cli.columns.queries import QueryReader
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import Findings
from drrf_cli.specification import Runtime, Specification
from drrf_cli.studies.encoding import encode
from drrf_cli.workers.threads import Workers


def draw(rows, seed):
    rng = np.random.default_rng(seed)
    columns = {"x": rng.normal(size=rows), "spend": rng.lognormal(3, 1.2, rows)}
    towns = np.char.add("t", rng.geometric(0.3, rows).astype(str))
    return pd.DataFrame(columns | {"town": towns, "y": rng.random(rows), "d": np.arange(rows) % 2})


def schema_of(data, **options):
    spec = Specification(outcome="y", treatment="d", targets="x,spend,town", **options)
    return encode(read_whole(data, [], Reading()), spec, Runtime(), Workers())[0][1].schema


SCHEMA, NEW = schema_of(draw(1000, 0)), draw(2000, 1)


def found_in(data, schema=SCHEMA, batch=10**6):
    reader, findings = QueryReader(schema), Findings()
    for start in range(0, len(data), batch):
        reader.encode(read_whole(data[start : start + batch], [], Reading()))
    reader.report(findings)
    return findings


def warned(data, schema=SCHEMA, batch=10**6):
    return [found for found in found_in(data, schema, batch) if found.level != "note"]


def test_fresh_rows_of_any_number_seldom_raise_an_alarm():
    schemas = (schema_of(draw(300, seed)) for seed in range(100, 112))
    alarms = [
        bool(warned(draw(rows, 10 * number + rows), schema))
        for number, schema in enumerate(schemas)
        for rows in (1, 8, 60, 500, 3000)
    ]
    assert sum(alarms) <= 2


MOVED = {
    "mostly zero": ("x", NEW.x * (NEW.y > 0.9), "drift"),
    "all zero": ("x", 0, "drift"),
    "shifted": ("x", NEW.x + 0.6, "drift"),
    "in another unit": ("spend", NEW.spend / 3, "drift"),
    "in cents": ("spend", NEW.spend * 100, "other_units"),
    "with a code": ("x", NEW.x.mask(NEW.y < 0.008, -999), "out_of_range"),
    "blank": ("x", NEW.x.mask(NEW.y < 0.1), "new_blanks"),
    "one level": ("town", NEW.town.mask(NEW.y < 0.5, "t3"), "drift"),
    "respelled": ("town", NEW.town.replace("t2", "town 2"), "new_level"),
}


@pytest.mark.parametrize("case", MOVED)
def test_a_target_that_has_moved_is_named_however_the_rows_are_batched(case):
    name, values, code = MOVED[case]
    data = NEW.assign(**{name: values})
    (whole,), (batched,) = (
        [f for f in found_in(data, batch=batch) if (f.code, f.columns) == (code, [name])]
        for batch in (10**6, 300)
    )
    assert whole.level == {"drift": "warning", "other_units": "error"}.get(code, "note")
    assert batched.message.partition("(first")[0] == whole.message.partition("(first")[0]


def test_the_warning_gives_both_shares():
    (warning,) = warned(NEW.assign(town="t1"))
    assert f"'t1' in 100% of these rows, against {(draw(1000, 0).town == 't1').mean():.0%}" in (
        warning.message
    )


@pytest.mark.parametrize(
    "axes",
    [
        (np.linspace(-2, 2, 500).round(3), [20], ["t1"]),
        ([0], np.geomspace(1, 300, 80), ["t1", "t4"]),
        ([-2, 0, 0.5, 2], [1, 5, 20, 100, 250], ["t1", "t2", "t3", "t4", "t5"]),
        ([2.5], [250], ["t5"]),
    ],
)
def test_a_grid_has_not_drifted(axes):
    assert not warned(pd.DataFrame(product(*axes), columns=["x", "spend", "town"]), batch=64)


def test_one_row_far_out_is_no_sign_of_other_units():
    data = NEW.assign(x=NEW.x.mask(NEW.index == 0, 40))
    assert not warned(data[:1]) and not warned(data[:30]) and not warned(data)


def test_a_trait_of_few_clusters_may_differ_in_other_clusters():
    def schools(seed):
        school, data = np.arange(1200) % 12, draw(1200, seed)
        return data.assign(school=school, x=data.x.to_numpy()[school])

    alarms = [warned(schools(s + 50), schema_of(schools(s), cluster="school")) for s in range(10)]
    assert not any(found.code == "drift" for each in alarms for found in each)


def test_a_released_model_tells_of_drift_too():
    forest = DRRF.load(RELEASED / "format-1/two-arms.drrf")
    rows = forest.scores().to_pandas()
    name = next(t.name for t in forest._model.schema.targets if not t.levels)
    forest.predict(rows)
    with pytest.warns(DrrfWarning, match="Drift"):
        forest.predict(rows.assign(**{name: rows[name].clip(upper=rows[name].quantile(0.3))}))
