"""From a design to a model: scores first, then a forest on them for each contrast."""

from drrf_cli.checks.consequences import check_counters, note_wiped_out
from drrf_cli.checks.diagnostics import diagnose
from drrf_cli.checks.first_stage import check_first_stage
from drrf_cli.checks.fit import check_fit
from drrf_cli.checks.influence import check_influence, check_wild_cells
from drrf_cli.checks.overlap import map_overlap
from drrf_cli.checks.positivity import Violation
from drrf_cli.design.design import Design
from drrf_cli.estimands.catalogue import estimand_of
from drrf_cli.estimands.scored import Scored, Scorer
from drrf_cli.estimator.task import Method
from drrf_cli.findings import Findings
from drrf_cli.fitting.packing import pack_record, pack_training
from drrf_cli.fitting.request import Request
from drrf_cli.fitting.scoring import MethodScorer, extrapolate_violations, grow_forests
from drrf_cli.fitting.sharding.scoring import ShardScorer
from drrf_cli.model.model import Model, Training
from drrf_cli.model.overlap import Overlap
from drrf_cli.workers.threads import Workers


class Fit:
    def __init__(
        self,
        design: Design,
        violations: list[Violation],
        request: Request,
        method: Method,
        workers: Workers,
        findings: Findings,
    ) -> None:
        self.design, self.violations, self.request, self.findings = (
            design,
            violations,
            request,
            findings,
        )
        self.scorer: Scorer = MethodScorer(violations, request, method, workers)
        if design.shards:
            within = MethodScorer([], request, method, design.shards.store.workers)
            self.scorer = ShardScorer(violations, within, workers.local())

    def score(self, design: Design) -> Scored:
        return estimand_of(design.schema).score(design, self.scorer)

    def model(self) -> Model:
        design, findings = self.design, self.findings
        scored = self.score(design)
        diagnostics = diagnose(design, scored)  # Before the forests, which add to its memory.
        stages = grow_forests(scored)
        training = pack_training(self.design, extrapolate_violations(scored), stages)
        overlap = self.check_rows(scored, training)
        check_fit(design, scored.task, scored.scores, stages, training, findings)
        record = pack_record(design, self.request, scored.scores, stages, diagnostics, findings)
        effects = [stage.effect for stage in stages]
        return Model(design.schema, record, scored.task.bins, effects, training, overlap)

    def scores_alone(self) -> Training:
        """With no forest, the effects and their errors are NaN."""
        scored = self.score(self.design)
        training = pack_training(self.design, extrapolate_violations(scored), [])
        self.check_rows(scored, training)
        return training

    def check_rows(self, scored: Scored, training: Training) -> Overlap:
        design, findings = self.design, self.findings
        for message in scored.scores.warnings:
            findings.warn("fit", message)
        overlap = map_overlap(design, scored, self.violations, findings)
        check_first_stage(design, training, findings)
        if not check_wild_cells(
            design, training, lambda d: pack_training(d, self.score(d), []), findings
        ):
            check_influence(design, training, findings)
        check_counters(design, training, scored.scores.index, findings)
        note_wiped_out(design, training, findings)
        return overlap
