"""The nightly job of docs/production.md, as it is printed there."""

import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from engines import in_sqlite
from helpers import PROGRAM, ROOT


def customers(day, rows, lift):
    rng = np.random.default_rng(day)
    age, offer = rng.integers(20, 70, rows), rng.integers(0, 2, rows)
    spend = offer * (lift + age / 25) + rng.normal(size=rows)
    columns = {"age": age, "region": rng.choice(["north", "south"], rows), "offer": offer}
    return pd.DataFrame(columns | {"spend": spend, "customer": day * 1000 + np.arange(rows)})


@pytest.mark.skipif(os.name != "posix", reason="It is a shell script.")
def test_the_job_fits_again_only_after_drift(drrf):
    page = (ROOT / "docs/production.md").read_text("utf-8").partition("## A nightly job")[2]
    config, script = re.findall(r"```\w+\n(.*?)```", page, re.S)[:2]
    Path("fit.toml").write_text(f"{config}trees = 12\n")

    def night(day, lift):
        customers(day, 200, lift).to_csv("today.csv", index=False)
        customers(day + 50, 300, lift).to_csv("recent.csv", index=False)
        program = f'drrf() {{ {shlex.join(PROGRAM)} "$@"; }}\n'
        done = subprocess.run(["sh", "-c", program + script], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return Path("model.drrf").read_bytes()

    customers(1, 300, lift=0).to_csv("first.csv", index=False)
    assert drrf("fit", "first.csv", "--config", "fit.toml").code == 0
    first = Path("model.drrf").read_bytes()
    assert night(2, lift=0) == first != night(3, lift=3)
    assert json.loads(Path("check.json").read_text())["status"] == "warned"
    table = pa.Table.from_pandas(customers(4, 100, 3).rename(columns={"customer": "id"}))
    found = in_sqlite(table, Path("offers.sql").read_text().replace('"customers"', "data"))
    assert (found.assigned == "1").sum() == 20 and found.effect.mean() == pytest.approx(
        4.8, abs=0.4
    )
