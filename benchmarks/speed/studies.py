"""What a policy and each kind of study cost, beside a peer or beside the nearest plain fit."""

import time

import numpy as np
import pandas as pd

from benchmarks.decisions.designs import Design
from benchmarks.fitting import fit_command
from benchmarks.processes import Cost, cost, in_turns, scratch, write_table
from benchmarks.running import FIRST_SEED, Run
from benchmarks.speed.peers import PEER
from benchmarks.studies import dose_designs, endings_designs
from benchmarks.studies.experiment_designs import metrics
from benchmarks.studies.panel_designs import linear
from benchmarks.studies.panel_peers import frame_of
from benchmarks.tables import Table, span

TINY_ROWS, DOSE_ROWS, ENDINGS_ROWS = 600, 20_000, 4000
EXPERIMENT = {"treatment": "variant", "randomised": True}
ONE_CORE = ("env", "OMP_NUM_THREADS=1", "OPENBLAS_NUM_THREADS=1", "RAYON_NUM_THREADS=1")


def ratios(first: Cost, second: Cost) -> tuple[float, float]:
    return first.cpu_seconds / second.cpu_seconds, first.megabytes / second.megabytes


def policy_shares(rows: int, targets: int) -> list[float]:
    """Return the CPU time of a tree of depth 2, and of its held-out value, over the fit's."""
    design = Design(lambda x: [x[arm] * x[arm + 1] + x[0] / 2 for arm in range(4)], rows, targets)
    data, marks = design.draw(FIRST_SEED)[0], [time.process_time()]
    forest = design.fit(FIRST_SEED, None, data)
    marks.append(time.process_time())
    for new_rows in (data[:100], None):
        forest.policy(new_rows, depth=2)
        marks.append(time.process_time())
    fitting, tree, tree_and_value = np.diff(marks)
    return [tree / fitting, (tree_and_value - tree) / fitting]


def policy(run: Run) -> Table:
    rows, targets = run.size((100_000, 30), (TINY_ROWS, 5))
    shares = [f"{share:.2f}" for share in run.alone(policy_shares, rows, targets)]
    header = ["CPU time over the fit's", "a policy tree of depth 2", "its held-out value"]
    return Table(header, [[f"{rows:,} rows, {targets} targets, 5 arms", *shares]])


def export_of(rows: int) -> tuple[pd.DataFrame, object]:
    columns, options = metrics(np.random.default_rng(FIRST_SEED), rows, 2, 0.05)
    return pd.DataFrame(columns), options["outcome"]


def beside_tea(kind: str, rows: int, repeats: int) -> list[Cost]:
    frame, outcomes = export_of(rows)
    with scratch() as folder:
        path = write_table(frame, folder / f"test.{kind}")
        ours = fit_command(path, outcome=outcomes, controls="*", **EXPERIMENT)
        return in_turns(ours, (*PEER, "tea_readout", path), repeats=repeats)


def five_outcomes(rows: int, repeats: int) -> list[Cost]:
    frame, options = export_of(rows)[0], EXPERIMENT | {"targets": "age,device", "controls": "pre_*"}
    with scratch() as folder:
        path = write_table(frame.assign(bought=frame.orders > 0), folder / "test.parquet")
        outcomes = ("revenue,orders,visits,minutes,bought", "revenue")
        commands = [fit_command(path, outcome=names, **options) for names in outcomes]
        return in_turns(*commands, repeats=repeats)


def experiments(run: Run) -> Table:
    costs, (rows, repeats) = {}, run.size((1_000_000, 3), (TINY_ROWS, 1))
    for kind in run.some(("csv", "parquet")):
        work = f"{rows:,} rows and five metrics from {kind}, over tea-tasting"
        costs[work] = run.alone(beside_tea, kind, rows, repeats)
    for size in run.some((5000, 100_000), TINY_ROWS):
        work = f"five outcomes with targets over one, {size:,} rows"
        costs[work] = run.alone(five_outcomes, size, repeats)
    table = [
        [work, f"{ours.seconds / other.seconds:.1f}", f"{ours.megabytes / 1000:.1f}"]
        for work, (ours, other) in costs.items()
    ]
    return Table(["work", "ratio of times", "peak GB"], table)


def panel_row(units: int) -> list[str]:
    draw = linear(np.random.default_rng(FIRST_SEED), 1, units, 12, range(3, 11))
    options = {"unit": "unit", "time": "time", "controls": "*", "exclude": "first", "jobs": 1}
    with scratch() as folder:
        path = write_table(frame_of(draw).round(5), folder / "panel.csv")
        commands = [fit_command(path, targets=targets, **options) for targets in ("x", None)]
        costs = [cost(*ONE_CORE, *command) for command in (*commands, (*PEER, "event_study", path))]
    seconds = (f"{used.cpu_seconds:.1f}" for used in costs)
    return [f"{units:,}", *seconds, f"{costs[0].megabytes / 1000:.1f}"]


def panels(run: Run) -> Table:
    rows = [run.alone(panel_row, units) for units in run.some((10_000, 100_000), 300)]
    header = ["CPU seconds, by units", "drrf, with a target", "the average alone", "diff-diff"]
    return Table([*header, "drrf's peak GB"], rows)


def dose_ratios(name: str, rows: int) -> tuple[float, float]:
    design = dose_designs.DESIGNS[name]
    options = design.options | {"targets": "x", "jobs": 1}
    with scratch() as folder:
        path = write_table(design.draw(FIRST_SEED, rows), folder / "rows.parquet")
        return ratios(*(cost(*fit_command(path, doses=d, **options)) for d in ("auto", None)))


def doses(run: Run) -> Table:
    names, rows = run.some(("peak", "piled")), run.size(DOSE_ROWS, TINY_ROWS)
    seconds, memory = zip(*(run.alone(dose_ratios, name, rows) for name in names), strict=True)
    row = [f"{' and '.join(names)}, {rows:,} rows", span(seconds, ".1f"), span(memory, ".1f")]
    return Table(["`--doses auto` over a slope", "CPU time", "peak memory"], [row])


def endings_ratios(design: str, targets: str | None, rows: int) -> tuple[float, float]:
    """Compare with the same file with its causes merged, or with its blanks filled."""
    draw = endings_designs.DESIGNS[design](np.random.default_rng(FIRST_SEED), rows)
    ours, costs = pd.DataFrame(draw.columns), []
    filling = ours.y.dropna().sample(rows, replace=True, random_state=0).reset_index(drop=True)
    nearest = ours.assign(y=ours.y.fillna(filling)).replace({"status": {2: 1}})
    options = draw.options | {"targets": targets, "controls": "*", "jobs": 1}
    with scratch() as folder:
        for data, without in ((ours, {}), (nearest, {"cause": None, "attrition": False})):
            path = write_table(data, folder / "rows.parquet")
            costs.append(cost(*fit_command(path, **options | without)))
    return ratios(*costs)


def endings(run: Run) -> Table:
    cases = [("incidence", "x"), ("attrition", "x"), ("attrition", None), ("villages", None)]
    rows, table = run.size(ENDINGS_ROWS, TINY_ROWS), []
    for design, targets in run.some(cases, ("villages", None)):
        figures = (f"{ratio:.2f}" for ratio in run.alone(endings_ratios, design, targets, rows))
        table.append([design, "one" if targets else "none", *figures])
    return Table(["design", "target", "CPU time", "peak memory"], table, f"{rows:,} rows.")
