"""Careless commands on random studies, the commands that are offered instead, and sound ones."""

import json
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from common import in_processes, parser, print_table
from problems import FIRST_REPORT_SEED
from study_designs import HELD_OUT, SOUND, TUNED, Study, draw
from study_faults import FAULTS, HELD_OUT_FAULTS
from study_sound import HELD_OUT_SOUND, SOUND_STUDIES

from drrf_cli.files.sheet import Reading
from drrf_cli.findings import InputError, Refusal, Remedy
from drrf_cli.fit import fit_table
from drrf_cli.model.model import Model
from drrf_cli.remedies import followed
from drrf_cli.specification import Runtime, Specification

FAR = 4  # Standard errors.
STEPS = 2  # Offered commands that are followed.
TREES = 40  # They do not enter the average.
GROUPS = {
    "tuned on": (*TUNED, *FAULTS, *SOUND, *SOUND_STUDIES),
    "held out": (*HELD_OUT, *HELD_OUT_FAULTS, *HELD_OUT_SOUND),
}
DESIGNS = {each.__name__: each for group in GROUPS.values() for each in group}


@dataclass
class Result:
    model: Model | None  # None if it is refused.
    refusals: list[str]
    remedies: list[Remedy]


def run(spec: Specification, data: Path) -> Result:
    try:
        return Result(fit_table(spec, Runtime(jobs=1), data, Reading())[0], [], [])
    except Refusal as refusal:
        causes = refusal.causes
        return Result(None, [c.code for c in causes], [c.remedy for c in causes if c.remedy])
    except InputError as error:
        return Result(None, [str(error)], [error.remedy] if error.remedy else [])


def errors_off(model: Model, study: Study) -> float:
    """Under a weak instrument the interval is the Anderson-Rubin set, so it is asked itself."""
    truth, options = study.truth, vars(model.record.specification)
    if callable(truth):
        first = model.schema.contrasts[0] if options["doses"] else None
        truth = truth(options | {"first_dose": first and float(first)})
    line = model.estimand.lines(model.training.totals[0], 0.95)[0]
    nearest = np.clip(line.estimate, np.min(truth), np.max(truth))
    is_held = line.ci_lower <= nearest <= line.ci_upper
    return float(min(abs(line.estimate - nearest) / line.std_error, 2 if is_held else np.inf))


def write(study: Study, seed: int, stem: Path) -> Path:
    path = stem.with_suffix(".dta" if study.labels else ".csv" if seed % 2 else ".parquet")
    if study.labels:
        study.data.to_stata(path, write_index=False, value_labels={"y": study.labels})
    else:
        study.data.to_csv(path, index=False) if seed % 2 else study.data.to_parquet(path)
    return path


def one_study(design: str, seed: int, folder: Path, log: Path) -> None:
    study = draw(DESIGNS[design], seed)
    path = write(study, seed, folder / f"{design}{seed}")
    spec = Specification(**study.careless, trees=TREES)
    careless = result = run(spec, path)
    record: dict[str, Any] = {"design": design, "seed": seed, "refusals": careless.refusals}
    record["off"] = careless.model and errors_off(careless.model, study)
    for _ in range(STEPS):
        if result.remedies:
            result = run(spec := followed(spec, *result.remedies), path)
            record["offered_off"] = result.model and errors_off(result.model, study)
            record["offered_refusals"] = result.refusals
    if study.fitting is not None:
        is_same = study.fitting == study.careless
        sound = careless if is_same else run(Specification(**study.fitting, trees=TREES), path)
        record["sound_refusals"] = sound.refusals
    with log.open("a") as file:
        file.write(json.dumps(record) + "\n")
    path.unlink()


def run_studies(designs: list[str], seeds: range, folder: Path, log: Path) -> list[dict[str, Any]]:
    """With those that the log already has."""
    log.touch()
    done = {(r["design"], r["seed"]) for r in map(json.loads, log.read_text().splitlines())}
    left = [(design, seed) for seed in seeds for design in designs if (design, seed) not in done]
    in_processes(one_study, [(*each, folder, log) for each in left])
    return [*map(json.loads, log.read_text().splitlines())]


def tally(name: str, records: list[dict[str, Any]]) -> list[object]:
    offs = [record["off"] for record in records if record["off"] is not None]
    offered = [record["offered_off"] for record in records if "offered_off" in record]
    sound = [not record["sound_refusals"] for record in records if "sound_refusals" in record]
    right = sum(off is not None and off <= FAR for off in offered)
    shares = (f"{right} of {len(offered)}", f"{sum(sound)} of {len(sound)}")
    return [name, len(records), sum(off > FAR for off in offs), len(records) - len(offs), *shares]


def studies_table(records: list[dict[str, Any]]) -> None:
    rows = []
    for title, group in GROUPS.items():
        own = [r for r in records if DESIGNS[r["design"]] in group]
        names = dict.fromkeys(record["design"] for record in own)
        rows += [tally(name, [r for r in own if r["design"] == name]) for name in names]
        rows += [tally(f"**{title}**", own)] * bool(own)
    header = ["design", "studies", "exit 0, and wrong", "refused", "offered command is right"]
    print_table([*header, "sound command exits 0"], [*rows, tally("**all**", records)])
    print("Sound commands:", dict(Counter(c for r in records for c in r.get("sound_refusals", ()))))


if __name__ == "__main__":
    options = parser(__doc__, shared=False)
    options.add_argument("--designs", nargs="+", choices=DESIGNS, default=[*DESIGNS])
    options.add_argument("--draws", type=int, default=20, help="studies of each design")
    options.add_argument("--first-seed", type=int, default=FIRST_REPORT_SEED)
    options.add_argument("--log", type=Path, help="keeps each study's result, to run in pieces")
    arguments = options.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
    with tempfile.TemporaryDirectory() as scratch:
        log = arguments.log or Path(scratch, "log")
        studies_table(run_studies(arguments.designs, seeds, Path(scratch), log))
