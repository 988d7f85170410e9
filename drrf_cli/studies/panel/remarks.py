"""What a staggered adoption's cells lacked: comparisons, overlap, or treated clusters."""

from drrf_cli.columns.design import Design
from drrf_cli.findings import Findings
from drrf_cli.studies.panel.pooling import FEW_TREATED
from drrf_cli.studies.panel.study import Study
from drrf_cli.wording import counted

SOME_TREATED = 20  # Clusters. With fewer, little can be learned of how the effect varies.
MANY_BEYOND = 0.1  # Of the treated rows. Any strong confounder leaves a few in its tail.


def report_few_treated(study: Study, design: Design, findings: Findings) -> None:
    average = study.average
    kind = "cluster" if design.schema.cluster else "unit"
    few = f"Only {counted(average.treated_clusters, kind)} adopted"
    if average.treated_clusters <= FEW_TREATED:
        findings.report(
            "few_treated",
            f"{few}, which is too few to show their own noise. Errors take it to be that of the "
            f"untreated {kind}s, and are too small if the treated are smaller or less steady.",
        )
        return
    if average.treated_clusters < SOME_TREATED:
        findings.notice(
            "few_adopters",
            f"{few}. The intervals allow for that, but little can be learned of how the effect "
            "varies.",
        )
    if any(pooled.borrowed for pooled in (*study.event_times.values(), *study.cohorts.values())):
        findings.notice(
            "borrowed_errors",
            f"Some cohorts or event times rest on one or two {kind}s. Their errors take those to "
            "be as noisy as the untreated.",
        )


def report_study(study: Study, design: Design, findings: Findings) -> None:
    treated = int(design.sample.treatment.sum())
    if study.compared < treated:
        findings.notice(
            "no_comparison",
            f"{treated - study.compared:,} of {counted(treated, 'treated row')} had no untreated "
            "unit to compare with in their period, so the effect is over the others.",
        )
    if study.short:
        findings.notice(
            "few_comparisons",
            f"For {max(study.short, 0.01):.0%} of the treated rows, the comparisons were too few "
            "to adjust for all the covariates. Only the strongest were used there, or none.",
        )
    if study.beyond > MANY_BEYOND:
        findings.report(
            "no_overlap",
            f"Poor overlap: {study.beyond:.0%} of the treated rows are unlike every untreated unit "
            "in their covariates, so their trends are extrapolated. Use --exclude for any column "
            "that only tells who adopts, or --where for units that could have gone either way.",
        )
    report_few_treated(study, design, findings)
