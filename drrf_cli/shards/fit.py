"""A fit in shards, from the dealt rows to the models. This process never holds all the rows."""

from contextlib import ExitStack
from dataclasses import replace

from drrf_cli import __version__
from drrf_cli.columns.design import Positivity
from drrf_cli.files.sheet import Sheet
from drrf_cli.files.stored import StoredTable
from drrf_cli.findings import Findings, by_outcome
from drrf_cli.fitting.preparing import find_roles
from drrf_cli.fitting.stages import Fit, rows_read, stage_choices
from drrf_cli.learners.task import Method
from drrf_cli.model.folder import Folder, ShardedTraining
from drrf_cli.model.model import Model, Record, Source, as_found
from drrf_cli.shards import dealing
from drrf_cli.shards.effects import Grown, grow_effects, shard_file
from drrf_cli.shards.experiments import survey_experiment
from drrf_cli.shards.gathering import Gathered, replies
from drrf_cli.shards.scoring import Job, mean_weight, score_shard
from drrf_cli.shards.scouting import plan_shards
from drrf_cli.shards.stores import open_store
from drrf_cli.specification import Runtime, Specification, allowed_by, is_experiment, saved
from drrf_cli.studies.experiment.split import check_split
from drrf_cli.workers.held import Held
from drrf_cli.workers.threads import Workers


def first_cuts(shards: Held) -> list[bytes]:
    (cuts,) = shards.map("Checking", lambda cuts, _: cuts, along=[[None]])
    return cuts


def check_first(shards: Held, job: Job, findings: Findings) -> tuple[Job, list[Fit]]:
    """The first shard settles which columns are used, and how. `findings` are of all shards."""
    split = None
    if is_experiment(job.spec):
        job, split = survey_experiment(shards, job)
    with job.naming(0):
        fits = job.prepare(job.sheet(first_cuts(shards), 0), 0)
        for fit in fits:
            fit.check_inputs()
    design, names = fits[0].design, [fit.design.schema.outcome for fit in fits]
    if split and design.traits.positivity is not Positivity.NONE:
        check_split(split, findings)
    schema = design.schema
    settled = as_found(job.spec, schema, fits[0].estimand)
    groups = [name for name in schema.fixed_effects if name not in schema.target_names]
    is_assigned = design.clustered_by not in schema.fixed_effects
    settled = replace(
        settled,
        outcome=names,
        categorical=[*dict.fromkeys([*(settled.categorical or ()), *groups])] or None,
        cluster=design.clustered_by if is_assigned else schema.cluster,
        drop_missing=job.spec.drop_missing,
    )
    return replace(job, settled=settled, mean_weight=mean_weight(design)), fits


def gather(scored: Held, job: Job) -> list[Gathered]:
    each = scored.map("Checking", replies, len(scored))
    gathered = [Gathered(first, job) for first in next(each)]
    for outcomes in each:
        for total, more in zip(gathered, outcomes, strict=True):
            total.add(more)
    return gathered


def model_of(fit: Fit, gathered: Gathered, grown: Grown, folder: Folder, source: Source) -> Model:
    job, facts, used = gathered.job, gathered.facts, sum(folder.sizes)
    read = sum(own.facts.rows_read for own in gathered.each)
    read += (job.dealer.total_row is not None) + job.filtered
    count = job.shard.count
    shards = f"{count:,} of about {used // count:,} rows (the first is described)"
    record = Record(
        version=__version__,
        specification=Specification(**saved(job.spec)),
        rows_used=used,
        choices={"shards": shards}
        | facts.choices
        | stage_choices(grown.stages)
        | rows_read(read, used),
        findings=list(gathered.findings.allowing(allowed_by(job.spec))),
        diagnostics=gathered.diagnostics,
        source=replace(source, digest=gathered.digest),
    )
    training = ShardedTraining(folder, grown.frame.outcome, grown.totals, gathered.schema)
    rows = training.whole() if used <= dealing.LARGE_ROWS else training
    return Model(
        gathered.schema, fit.estimand, record, grown.frame.bins, grown.effects, rows, facts.overlap
    )


class ShardedFit:
    """Making one plans its shards."""

    def __init__(
        self,
        table: StoredTable,
        spec: Specification,
        runtime: Runtime,
        method: Method | None,
        workers: Workers,
        cleanup: ExitStack,
    ) -> None:
        roles = find_roles(table.header, spec, runtime)
        self.table, self.workers, self.findings = table, workers.local(), table.reading.findings
        self.store = open_store(table, runtime, workers, cleanup)
        dealer, shard = plan_shards(table, self.store, roles, spec.seed)
        self.count = shard.count
        self.job = Job(
            dealer=dealer,
            shard=shard,
            spec=spec,
            runtime=replace(runtime, scheduler=None),
            method=method,
            workers=self.store.workers,
            filtered=table.reading.filtered,
        )

    def deal(self) -> Held:
        dealer = self.job.dealer
        pieces = dealing.pieces_of(self.table, dealer.columns(0))
        return self.store.deal(dealer.cut, pieces, self.count, self.table)

    def whole(self) -> Sheet:
        """Where there is only one shard."""
        sheet = self.job.sheet(first_cuts(self.deal()), 0)
        return replace(
            sheet,
            reading=replace(sheet.reading, findings=self.findings, filtered=self.job.filtered),
        )

    def models(self, source: Source, strict: bool) -> list[Model]:
        shards, findings, allowed = self.deal(), self.findings, allowed_by(self.job.spec)
        job, fits = check_first(shards, self.job, findings)
        names = [fit.design.schema.outcome for fit in fits]
        own = [Findings([*findings, *job.located(fit.findings, 0)]) for fit in fits]
        try:
            by_outcome(dict(zip(names, own, strict=True))).judge(allowed, strict)
            scored = shards.then("Shards", score_shard, job, along=[[*range(self.count)]])
            del shards
            gathered, grown = gather(scored, job), []
            for outcome, (fit, each) in enumerate(zip(fits, gathered, strict=True)):
                own[outcome] = each.findings = Findings([*findings, *each.findings])
                fit.estimand.check(fit.design, each.totals, each.findings)
                each.findings.judge(allowed)
                grown.append(grow_effects(scored, outcome, each, fit.estimand, self.workers))
        finally:
            findings.add(by_outcome(dict(zip(names, own, strict=True))))
        sizes, last_rows = zip(*((x.rows, x.last_row) for x in gathered[0].each), strict=True)
        files = scored.map("Writing", shard_file, grown)
        folder = Folder.temporary(files, [*sizes], max(last_rows), gathered[0].pools.tolist())
        return [model_of(*each, folder, source) for each in zip(fits, gathered, grown, strict=True)]
