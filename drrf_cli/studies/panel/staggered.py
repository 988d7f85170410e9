"""A staggered adoption as scored rows, by doubly robust differences in differences.

Its cells are those of Callaway and Sant'Anna (2021).
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.score import ATE, BASELINE, UNADJUSTED
from drrf_cli.studies.learner import Learner
from drrf_cli.studies.panel.arranging import assigned_categories, leave_out
from drrf_cli.studies.panel.axes import Adoption, Axis
from drrf_cli.studies.panel.cells import Rollout
from drrf_cli.studies.panel.estimand import Staggered
from drrf_cli.studies.panel.indices import shared_features
from drrf_cli.studies.panel.pooling import FEW_TREATED
from drrf_cli.studies.panel.scoring import RatioTerms, as_score, profiles, score_terms
from drrf_cli.studies.panel.tally import RowKeys, Study, run_study
from drrf_cli.studies.scored import ScoredRows
from drrf_cli.wording import counted

SOME_TREATED = 20  # Clusters. With fewer, little can be learned of how the effect varies.
MANY_BEYOND = 0.1  # Of the treated rows. Any strong confounder leaves a few in its tail.

# Treated units beyond one for each cohort. With fewer, a column may follow the cohorts by chance.
SPARE_UNITS = 10
# So many treated clusters say as much of where the treated lie as their weighted comparisons do.
STEADY_TREATED = 100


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


@dataclass
class Calendar:
    """Tells which columns describe a cohort in a period, as its event time does, and not a unit."""

    cells: Array  # Each row's base and period, as one number.
    examples: Array  # A row of each cell.
    known: Array  # The rows whose cohort is known.
    treated: Array  # Of those, the treated, if they are enough to go by alone.

    @classmethod
    def of(cls, rollout: Rollout) -> "Calendar":
        base, periods = rollout.base[rollout.unit], rollout.shape[1]
        cells = (base + 1) * periods + rollout.period
        known = np.flatnonzero((base < 0) | rollout.dated[rollout.unit])
        examples = np.zeros((periods + 1) * periods, np.intp)
        examples[cells[known]] = known
        bases = rollout.base[(rollout.base >= 0) & rollout.dated]
        enough = len(bases) >= len(np.unique(bases)) + SPARE_UNITS
        return cls(cells, examples, known, known[(rollout.sample.treatment[known] > 0) & enough])

    def holds(self, column: Array) -> bool:
        """Tell whether a column describes cells. Dates of adoption may also differ after the data
        end."""
        column = np.nan_to_num(column, nan=1e30)
        agrees, treated = column == column[self.examples[self.cells]], column[self.treated]
        among_treated = len(treated) and np.ptp(treated) > 0 and agrees[self.treated].all()
        return bool(among_treated or agrees[self.known].all())


def rollout_of(design: Design, labels: list[str], cross_sections: bool) -> tuple[Rollout, Axis]:
    places = design.roles["unit"].astype(np.intp)
    units = Axis("", places, [""] * (places.max() + 1)).take(slice(None))
    periods = Axis("", design.roles["time"].astype(np.intp), labels).take(slice(None))
    adoption = Adoption.of(units, periods, design.sample.treatment > 0)
    rollout = Rollout(
        sample=design.sample,
        unit=units.places,
        period=periods.places,
        base=adoption.base,
        dated=adoption.dated,
        cross_sections=cross_sections,
    )
    return rollout, periods


def row_keys(
    rollout: Rollout, calendar: Calendar, targets: Array, of_cells: Array
) -> tuple[RowKeys, Array]:
    """Key the scored rows, and return the cells' targets for each kind of cell too."""
    profile = np.arange(len(rollout.unit))
    profile = profile if rollout.cross_sections else profiles(rollout.unit, targets[~of_cells])
    if not of_cells.any():
        return RowKeys(profile, None), np.empty((0, 1))
    periods = rollout.shape[1]
    values = targets[of_cells][:, calendar.examples[periods:]]
    keys = np.nan_to_num(values, nan=np.inf)
    _, first, kinds = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    return RowKeys(profile, kinds.reshape(periods, periods)), values[:, first]


def score_adoption(
    estimand: Staggered, design: Design, learner: Learner, findings: Findings
) -> ScoredRows:
    rollout, periods = rollout_of(design, estimand.periods, estimand.cross_sections)
    calendar, count = Calendar.of(rollout), len(design.targets)
    of_cells = np.array([calendar.holds(column) for column in design.sample.covariates], bool)
    unused = of_cells | assigned_categories(design.sample, rollout.unit, rollout.period)
    keys, kinds = row_keys(rollout, calendar, design.targets, of_cells[:count])
    rollout = replace(rollout, sample=leave_out(design, unused, findings))
    cross = learner.crossfit(design)
    features = shared_features(rollout, cross.seed, cross.workers)
    study = run_study(rollout, features.values, keys, cross.workers)
    if np.isnan(study.average.borrowed):
        raise InputError(
            "No two units are seen untreated in the same two periods, so the error cannot be "
            "measured. Add units, or periods before adoption."
        )
    if not len(study.rows.keys):
        raise InputError(
            "Every treated unit adopted during a gap in its rows, so none has an event time or a "
            "cohort. Drop such columns from --target."
        )
    report_study(study, design, findings)

    index, kind = np.divmod(study.rows.keys, keys.kind_count)
    targets = design.targets[:, index]
    targets[of_cells[:count]] = kinds[:, kind]
    tops, bottoms = study.rows.numerator[None], study.rows.denominator[None]
    trust = study.average.treated_clusters / (study.average.treated_clusters + STEADY_TREATED)
    steadier = trust * bottoms + (1 - trust) * study.rows.matched
    rows = RatioTerms(
        index=index, targets=targets, numerator=tops, denominator=bottoms, steadier=steadier
    )
    pools = {ATE: study.average} | {f"event_time/{t}": x for t, x in study.event_times.items()}
    pools |= {f"cohort/{periods.labels[first]}": pooled for first, pooled in study.cohorts.items()}
    pools |= {f"lead/{number}": pooled for number, pooled in enumerate(study.leads)}
    if features.values.size:
        plain = run_study(rollout, features.values[:, :0], keys, cross.workers)
        pools[UNADJUSTED] = plain.average
    scaling = design.outcome_scaling
    scores = {label: as_score(pooled, scaling.scale) for label, pooled in pools.items()}
    scores[BASELINE] = as_score(study.baseline, scaling.scale) + scaling.centre
    scored = score_terms(estimand, design, learner, rows, [scores])
    scored.training.treatment = 1.0 * (scored.training.representer[0] > 0)
    panel = (
        f"{len(rollout.base):,} units, of which {np.sum(rollout.base >= 0):,} adopt; "
        f"{len(periods):,} periods; {counted(study.compared, 'treated row')} compared"
    )
    return replace(scored, choices={"adjustment": features.learners, "panel": panel})
