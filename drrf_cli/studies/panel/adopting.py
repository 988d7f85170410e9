"""A staggered adoption's design, put to the estimator."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.score import BASELINE, UNADJUSTED
from drrf_cli.studies.learner import Learner, NuisanceFit
from drrf_cli.studies.panel.assignment import assigned_categories, leave_out
from drrf_cli.studies.panel.axes import Adoption, Axis
from drrf_cli.studies.panel.features import shared_features
from drrf_cli.studies.panel.remarks import report_study
from drrf_cli.studies.panel.rollout import Rollout
from drrf_cli.studies.panel.row_sums import RowKeys
from drrf_cli.studies.panel.scoring import ScoredRows, as_score, fit_of, profiles
from drrf_cli.studies.panel.study import run_study
from drrf_cli.wording import counted

# Treated units beyond one for each cohort. With fewer, a column may follow the cohorts by chance.
SPARE_UNITS = 10
# So many treated clusters say as much of where the treated lie as their weighted comparisons do.
STEADY_TREATED = 100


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
        """A column of adoption dates may also differ among those who adopt after the data end."""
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
    """Also the cells' targets, for each kind of cell."""
    own = np.arange(len(rollout.unit))
    own = own if rollout.cross_sections else profiles(rollout.unit, targets[~of_cells])
    if not of_cells.any():
        return RowKeys(own, None), np.empty((0, 1))
    periods = rollout.shape[1]
    values = targets[of_cells][:, calendar.examples[periods:]]
    keys = np.nan_to_num(values, nan=np.inf)
    _, first, kinds = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    return RowKeys(own, kinds.reshape(periods, periods)), values[:, first]


def fit_adoption(
    design: Design, learner: Learner, labels: list[str], cross_sections: bool, findings: Findings
) -> NuisanceFit:
    rollout, periods = rollout_of(design, labels, cross_sections)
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
    own = study.average.treated_clusters / (study.average.treated_clusters + STEADY_TREATED)
    steadier = own * bottoms + (1 - own) * study.rows.matched
    rows = ScoredRows(
        index=index, targets=targets, numerator=tops, denominator=bottoms, steadier=steadier
    )
    fit = fit_of(design, learner, rows, [study.average], 1.0)
    fit.design.treatment.values = 1.0 * (fit.nuisances.representer[0] > 0)
    fit.nuisances.choices["adjustment"] = features.learners
    pools = {f"event_time/{time}": pooled for time, pooled in study.event_times.items()}
    pools |= {f"cohort/{periods.labels[first]}": pooled for first, pooled in study.cohorts.items()}
    pools |= {f"lead/{number}": pooled for number, pooled in enumerate(study.leads)}
    if features.values.size:
        plain = run_study(rollout, features.values[:, :0], keys, cross.workers)
        pools[UNADJUSTED] = plain.average
    fit.own[0] |= {label: as_score(pooled, fit.unit) for label, pooled in pools.items()}
    fit.own[0][BASELINE] = as_score(study.baseline, fit.unit) + design.outcome_scaling.centre
    fit.nuisances.choices["panel"] = (
        f"{len(rollout.base):,} units, of which {np.sum(rollout.base >= 0):,} adopt; "
        f"{len(periods):,} periods; {counted(study.compared, 'treated row')} compared"
    )
    return fit
