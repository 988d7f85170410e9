"""Careless commands on random studies, the commands that are offered instead, and sound ones."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.checks.study_designs import HELD_OUT, SOUND, TUNED, Study, draw
from benchmarks.checks.study_faults import FAULTS, HELD_OUT_FAULTS
from benchmarks.checks.study_sound import HELD_OUT_SOUND, SOUND_STUDIES
from benchmarks.fitting import estimates, holds
from benchmarks.processes import scratch, write_table
from benchmarks.running import Run
from benchmarks.tables import Table
from drrf_cli import DRRF, InputError
from drrf_cli.findings import Refusal
from drrf_cli.remedies import followed
from drrf_cli.specification import Specification

FAR = 4  # Standard errors.
STEPS = 2  # Offered commands that are followed.
TREES = 40  # They do not enter the average.
FIRST_SEED = 5000  # The rules were tuned on lower ones.
GROUPS = {
    "tuned on, at other seeds": (*TUNED, *FAULTS, *SOUND, *SOUND_STUDIES),
    "held out": (*HELD_OUT, *HELD_OUT_FAULTS, *HELD_OUT_SOUND),
}
DESIGNS = {design.__name__: design for group in GROUPS.values() for design in group}


def attempt(options: dict[str, Any], data: Path) -> tuple[DRRF | None, dict[str, Any] | None]:
    """Return the fit, or else None with the options that are offered instead, if any are."""
    try:
        return DRRF(**options | {"trees": TREES, "jobs": 1}).fit(data), None
    except InputError as error:
        causes = error.causes if isinstance(error, Refusal) else [error]
        remedies = [cause.remedy for cause in causes if cause.remedy]
        return None, vars(followed(Specification(**options), *remedies)) if remedies else None


def is_right(forest: DRRF, study: Study) -> bool:
    """Judge the average, and its interval too, which under a weak instrument is not normal."""
    truth, options = study.truth, vars(forest._model.record.specification)
    if callable(truth):
        first_dose = float(forest.contrasts_[0]) if options["doses"] else None
        truth = truth(options | {"first_dose": first_dose})
    average = estimates(forest)
    nearest = np.clip(average["estimate"], np.min(truth), np.max(truth))
    is_near = abs(average["estimate"] - nearest) <= FAR * average["std_error"]
    return bool(is_near or holds(average, nearest))


def write(study: Study, seed: int, folder: Path) -> Path:
    if not study.labels:
        return write_table(study.data, folder / ("study.csv" if seed % 2 else "study.parquet"))
    study.data.to_stata(folder / "study.dta", write_index=False, value_labels={"y": study.labels})
    return folder / "study.dta"


def study_draw(design: str, seed: int) -> dict[str, bool]:
    study = draw(DESIGNS[design], seed)
    with scratch() as folder:
        path = write(study, seed, folder)
        careless, offer = attempt(study.careless, path)
        has_offer, offered, sound = offer is not None, None, careless
        for _ in range(STEPS):
            if offer:
                offered, offer = attempt(offer, path)
        if study.fitting not in (None, study.careless):
            sound = attempt(study.fitting, path)[0]
    return {
        "wrong": careless is not None and not is_right(careless, study),
        "refused": careless is None,
        "offered": has_offer,
        "offer_right": offered is not None and is_right(offered, study),
        "sound": study.fitting is not None,
        "sound_fitted": study.fitting is not None and sound is not None,
    }


def tally(name: str, studies: pd.DataFrame) -> list[object]:
    total = studies.sum()
    offers = f"{total.offer_right:,} of {total.offered:,}"
    sound = f"{total.sound_fitted:,} of {total.sound:,}"
    return [name, f"{len(studies):,}", total.wrong, total.refused, offers, sound]


def careless(run: Run) -> Table:
    seeds, groups = run.seeds(20, FIRST_SEED), {}
    for title, group in GROUPS.items():
        calls = [(design.__name__, seed) for design in run.some(group) for seed in seeds]
        index = [design for design, _ in calls]
        groups[f"{len(group)} {title}"] = pd.DataFrame(run.each(study_draw, calls), index)
    every = pd.concat(groups.values())
    rows = [tally(name, studies) for name, studies in (groups | {"all": every}).items()]
    wrong = every.wrong.groupby(level=0).sum()
    note = (
        f"{every.wrong.mean():.1%} exit 0 and are wrong, and {wrong.max()} of {len(seeds)} in the "
        f"worst design, `{wrong.idxmax()}`. {every.refused.sum() - every.offered.sum()} refusals "
        "offer no command."
    )
    header = ["designs", "studies", "exit 0, and wrong", "refused", "the offered command is right"]
    return Table([*header, "the sound command exits 0"], rows, note)
