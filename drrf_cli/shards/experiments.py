"""An experiment's checks of balance and of its split, over all shards.

A flaw too slight for one shard to show can still move the average of them all by many errors.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.experiments import Balance, known_propensities, p_values
from drrf_cli.files.columns import CATEGORY, column_kind, read_numbers
from drrf_cli.findings import InputError
from drrf_cli.model.folder import POOLS, pools_of
from drrf_cli.shards.dealing import POOLING, label_numbers, scrambled
from drrf_cli.shards.scoring import Job
from drrf_cli.studies.encoding import find_roles, pose_questions
from drrf_cli.studies.experiment.split import Split
from drrf_cli.workers.held import Held


@dataclass
class Tally:
    split: Split
    sums: dict[str, tuple[Array, Array]]  # By column, as `Balance.sums_of` gives them.


def tally(cuts: list[bytes], number: int, job: Job) -> Tally:
    with job.naming(number):
        sheet = job.sheet(cuts, number)
        roles = find_roles(sheet, job.spec, job.runtime)
        first = pose_questions(sheet, roles, job.spec, False)[0]
        index, drawn = first.columns.index, first.posed.assignment
        known = known_propensities(roles.stated, first.columns.values, drawn, sheet.rows[index])
    pools, sums = None, {}
    if (cluster := roles.single.get("cluster")) is not None:
        pools = pools_of(scrambled(label_numbers(sheet, cluster)[index], job.spec.seed, POOLING))
    balance = Balance(drawn.values, known, 1.0, pools)
    for column in {*roles.targets, *roles.controls} - roles.categorical:
        with suppress(InputError):  # The fit refuses it, unless it leaves it out.
            if (kind := column_kind(sheet, column, False)) == CATEGORY:
                continue
            if not (blank := np.isnan(values := read_numbers(sheet, column, kind)[index])).all():
                by_pool, variances = balance.sums_of(np.where(blank, np.nanmedian(values), values))
                room = 0 if pools is None else POOLS - by_pool.shape[1]
                sums[sheet.names[column]] = np.pad(by_pool, [(0, 0), (0, room)]), variances
    split = Split(
        name=drawn.name,
        arms=drawn.arms,
        got=drawn.values,
        counts=np.ones(len(index)),
        clusters=pools,
        stated=None if job.spec.propensity is None else known,
    )
    return Tally(split.condensed(), sums)


def survey_experiment(shards: Held, job: Job) -> tuple[Job, Split]:
    """Return the job with each number's p-value of balance, and the rows by arm."""
    tallies = shards.map("Checking", tally, job, along=[[*range(len(shards))]])
    total = next(tallies)
    for number, more in enumerate(tallies, start=1):
        job.require_alike(number, total.split.name, total.split.arms, more.split.arms)
        total.split = total.split.joined(more.split)
        for name, (sums, variances) in more.sums.items():
            before = total.sums.get(name, (0, 0))
            total.sums[name] = before[0] + sums, before[1] + variances
    found = {name: p_values(*sums) for name, sums in total.sums.items()}
    imbalance = {name: float(min(each) * len(each)) for name, each in found.items()}
    return replace(job, shard=replace(job.shard, imbalance=imbalance)), total.split
