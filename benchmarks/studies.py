"""Careless commands on random studies, the commands that they are advised, and sound ones."""

import json
import tempfile
import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import in_processes, parser, print_table
from problems import FIRST_REPORT_SEED
from study_designs import DESIGNS, HELD_OUT, SOUND, TUNED, Study, draw
from study_files import REAL

from drrf_cli.api.fitting import fit_table
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import WARNING, Finding, InputError, Remedy
from drrf_cli.fitting import stages
from drrf_cli.recognition import study as recognition
from drrf_cli.remedies import followed
from drrf_cli.specification import Runtime, Specification

FAR = 4  # Standard errors.
STEPS = 2  # Of advice that are followed.
TREES = 40  # They do not enter the average.


@dataclass
class Result:
    warnings: list[Finding]
    remedy: Remedy | None
    value: float = np.nan  # If it is refused or stopped.
    error: float = np.nan

    @property
    def passes(self) -> bool:
        return not self.warnings and not np.isnan(self.value)


def run(spec: Specification, data: Any, strict: bool = True) -> Result:
    reading, found, refusal = Reading(), (np.nan, np.nan), None
    try:
        model = fit_table(spec, Runtime(jobs=1), data, reading, strict=strict)[0]
        line = model.estimand.lines(model.training.scores[0], 0.95)[0]
        found = (line.estimate, line.std_error)
    except InputError as error:
        refusal = error.remedy
    warnings = [each for each in reading.findings if each.level == WARNING]
    return Result(warnings, next((w.remedy for w in warnings if w.remedy), refusal), *found)


def is_right(result: Result, study: Study, spec: Specification) -> bool:
    truth = study.truth(vars(spec)) if callable(study.truth) else study.truth
    return bool(abs(result.value - truth) <= FAR * result.error)


def one_study(design: str, seed: int, folder: Path) -> dict[str, Any]:
    study = draw(design, seed)
    path = folder / f"{design}{seed}.{'csv' if seed % 2 else 'parquet'}"
    study.data.to_csv(path, index=False) if seed % 2 else study.data.to_parquet(path)
    spec = Specification(**study.careless, trees=TREES)
    careless = result = run(spec, path)
    record = {"design": design, "seed": seed, "passed": careless.passes}
    record["silent"] = careless.passes and not is_right(careless, study, spec)
    record["codes"] = [each.code for each in careless.warnings]
    for _ in range(STEPS):
        if result.remedy and not result.passes:
            spec = followed(spec, result.remedy)
            result = run(spec, path, strict=False)
            record["advised"] = is_right(result, study, spec)
            record["advised_codes"] = [each.code for each in result.warnings]
    sound = run(Specification(**study.fitting, trees=TREES), path)
    return record | {"sound": sound.passes, "sound_codes": [w.code for w in sound.warnings]}


def log_study(design: str, seed: int, log: Path, folder: Path, end: float) -> None:
    if time.time() < end:
        line = json.dumps(one_study(design, seed, folder))
        with log.open("a") as file:
            file.write(line + "\n")


def run_studies(
    designs: list[str], seeds: range, log: Path, folder: Path, end: float
) -> list[dict[str, Any]]:
    """With those that the log already has."""
    log.touch()
    done = {(r["design"], r["seed"]) for r in map(json.loads, log.read_text().splitlines())}
    left = [(design, seed) for seed in seeds for design in designs if (design, seed) not in done]
    in_processes(log_study, [(*each, log, folder, end) for each in left])
    return [*map(json.loads, log.read_text().splitlines())]


def tally(name: str, records: list[dict[str, Any]]) -> list[object]:
    advised = [record["advised"] for record in records if "advised" in record]
    stopped, silent, sound = (
        sum(record[key] == value for record in records)
        for key, value in (("passed", False), ("silent", True), ("sound", True))
    )
    return [name, len(records), silent, stopped, len(advised), sum(advised), sound]


def studies_table(records: list[dict[str, Any]]) -> None:
    rows = []
    for title, group in (("tuned on", TUNED), ("held out", HELD_OUT), ("nothing amiss", SOUND)):
        own = [r for r in records if DESIGNS[r["design"]] in group]
        names = dict.fromkeys(record["design"] for record in own)
        rows += [tally(name, [r for r in own if r["design"] == name]) for name in names]
        rows += [tally(f"**{title}**", own)] * bool(own)
    header = ["design", "studies", "silent and wrong", "stopped", "advised", "then right"]
    print_table([*header, "sound command passes"], rows)
    print("Sound commands:", dict(Counter(c for r in records for c in r["sound_codes"])))


def steadiness(name: str, folder: Path, seeds: range, end: float) -> list[str] | None:
    (file, options), results = REAL[name], []
    for seed in seeds:
        if time.time() > end:
            return None
        results.append(run(Specification(**options, trees=TREES, seed=seed), folder / file))
    codes = Counter(code for r in results for code in {each.code for each in r.warnings})
    warned = ", ".join(f"{code} ({count})" for code, count in codes.items())
    return [name, f"{sum(r.passes for r in results)} of {len(seeds)}", warned]


def steadiness_table(folder: Path, files: list[str], seeds: range, end: float) -> None:
    rows = in_processes(steadiness, [(name, folder, seeds, end) for name in files])
    print_table(["file", "passes --strict", "warnings"], filter(None, rows))


def large_experiment(rows: int, path: Path) -> Path:
    rng = np.random.default_rng(FIRST_REPORT_SEED)
    columns = {f"x{number}": rng.normal(size=rows).round(4) for number in range(5)}
    seconds = pd.to_timedelta(rng.integers(14 * 86400, size=rows), "s")
    columns |= {"y": rng.normal(size=rows).round(4), "d": rng.choice(["control", "new"], rows)}
    columns["user_id"] = np.char.mod("u%08x", rng.permutation(rows))
    pd.DataFrame(columns).assign(at=pd.Timestamp("2025-03-03") + seconds).to_csv(path, index=False)
    return path


def time_table(folder: Path, rows: int) -> None:
    """CPU time within the process, so that start-up does not flatter the share."""
    spent: dict[str, float] = defaultdict(float)

    def timed(function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            start, found = time.process_time(), function(*arguments)
            spent["recognition"] += time.process_time() - start
            return found

        return call

    fits = {name: draw(name, FIRST_REPORT_SEED) for name in ("observational", "ramp", "sessions")}
    cases = {n: (s.data, s.fitting | {"targets": "x"}) for n, s in fits.items()}
    large = {"outcome": "y", "treatment": "d", "randomised": True}
    path = large_experiment(rows, folder / "large.csv")
    cases[f"an experiment of {rows:,} rows"] = (path, large)
    cases["the same, with the id and time excluded"] = (path, large | {"exclude": "user_id,at"})
    table = []
    run(Specification(**cases["ramp"][1]), cases["ramp"][0])
    for name, (data, options) in cases.items():
        with (
            patch.object(recognition, "recognise", timed(recognition.recognise)),
            patch.object(stages, "check_dependence", timed(stages.check_dependence)),
        ):
            start, spent["recognition"] = time.process_time(), 0
            run(Specification(**options), data, strict=False)
        whole, own = time.process_time() - start, spent["recognition"]
        table.append([name, f"{whole:.2f}", f"{own:.3f}", f"{own / (whole - own):.1%}"])
    print_table(["fit", "CPU seconds", "of which recognition", "added"], table)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("table", choices=("studies", "steadiness", "time"))
    options.add_argument("--designs", nargs="+", choices=DESIGNS, default=[*DESIGNS])
    options.add_argument("--files", nargs="+", choices=REAL, default=[*REAL])
    options.add_argument("--draws", type=int, help="default: 20 studies, or 5 seeds of a file")
    options.add_argument("--first-seed", type=int, default=FIRST_REPORT_SEED)
    options.add_argument("--rows", type=int, default=1_000_000)
    options.add_argument("--log", type=Path, help="keeps each study's result, to run in pieces")
    options.add_argument("--seconds", type=float, default=np.inf, help="then start no more fits")
    arguments = options.parse_args()
    end = time.time() + arguments.seconds
    draws = arguments.draws or (20 if arguments.table == "studies" else 5)
    seeds = range(arguments.first_seed, arguments.first_seed + draws)
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.table == "steadiness":
            steadiness_table(arguments.data, arguments.files, seeds, end)
        elif arguments.table == "time":
            time_table(Path(scratch), arguments.rows)
        else:
            log = arguments.log or Path(scratch, "log")
            studies_table(run_studies(arguments.designs, seeds, log, Path(scratch), end))
