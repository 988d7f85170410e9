"""Reading the targets and controls once for all outcomes, less the controls that cannot help."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from drrf_cli.arrays import Array, as_groups, standardise
from drrf_cli.columns import sizes
from drrf_cli.columns.column_reader import ColumnReader, Covariate, Found
from drrf_cli.columns.design import Counted, Positivity, Shard, Traits
from drrf_cli.columns.experiments import Balance
from drrf_cli.columns.groups import Claim, GroupChooser, Grouping
from drrf_cli.columns.role_columns import EncodedQuestion, RoleColumns, responses_of
from drrf_cli.columns.roles import Roles
from drrf_cli.columns.schema import Encoding
from drrf_cli.files.columns import CATEGORY, read_column
from drrf_cli.files.sheet import Sheet, find_column
from drrf_cli.findings import Findings, InputError
from drrf_cli.limits import SIZE_REMEDY, enforce, enforce_features
from drrf_cli.specification import allowed_by
from drrf_cli.wording import listing, quote
from drrf_cli.workers.threads import Workers


class Gathered:
    def __init__(self, names: list[str], roles: Roles, findings: Findings) -> None:
        self.names, self.roles, self.findings = names, roles, findings
        self.covariates: list[Covariate] = []
        self.groupings: list[Grouping] = []
        self.counters: dict[str, Counted] = {}
        self.left_out: dict[str, list[str]] = defaultdict(list)

    def add_all(self, results: Iterable[Found], rows_held: int) -> None:
        """Take in what was read of the targets, and then of the controls."""
        columns, digests, width = self.roles.targets + self.roles.controls, set(), 0
        for column, found in zip(columns, results, strict=True):
            if found.digest and found.digest in digests and column not in self.roles.targets:
                found = Found(left_out="they repeat another column")
            self.findings.add(found.findings)
            if found.left_out:
                self.left_out[found.left_out].append(self.names[column] or f"column {column + 1}")
            if found.counter is not None:
                self.counters[self.names[column]] = found.counter
            if found.grouping:
                self.groupings.append(found.grouping)
            if found.covariate:
                width += found.covariate.encoding.width
                enforce_features(width)
                enforce("rows × encoded features", width * rows_held, "The table", SIZE_REMEDY)
                digests.add(found.digest)
                self.covariates.append(found.covariate)

    def report_left_out(self, adjusted: list[str]) -> None:
        for reason, names in self.left_out.items():
            if names := [name for name in names if name not in adjusted]:
                self.findings.notice(
                    "controls_left_out",
                    f"Left out of the controls, since {reason}: {listing(names, 12)}.",
                    *names,
                )


def read_covariates(
    columns: RoleColumns,
    posed: list[EncodedQuestion],
    traits: Traits,
    known: Array | None,
    workers: Workers,
    shard: Shard | None,
) -> tuple[Gathered, GroupChooser]:
    sheet, roles, values, findings = columns.sheet, columns.roles, columns.values, columns.findings
    declared = as_groups(values["cluster"]) if "cluster" in values else None
    if posed[0].clusters is not None:
        declared = posed[0].clusters
    elif declared is not None:
        sizes.check_clusters(int(declared.max()) + 1, findings)
    first, compares = posed[0], traits.positivity is not Positivity.NONE
    outcome, assigned = (standardise(v)[0] for v in (first.response, first.assignment.values))
    arms, counts = len(first.assignment.arms), values.get("counts", 1.0)
    treatment = first.assignment.values if arms else assigned
    chooser = GroupChooser(
        treatment, arms, outcome, declared, counts, findings, allowed_by(columns.spec)
    )
    reader = ColumnReader(
        names=sheet.names,
        roles=roles,
        index=columns.index,
        responses=responses_of(columns, posed, compares),
        balance=None if known is None else Balance(treatment, known, counts, declared),
        declared=declared,
        is_called_for=chooser.is_called_for,
        units=first.units,
        most_levels=first.most_levels,
        shard=shard or Shard(),
    )
    gathered = Gathered(sheet.names, roles, findings)
    found = workers.map("Reading", reader, roles.targets + roles.controls, sheet)
    gathered.add_all(found, len(columns.index))
    if first.clusters is None and declared is not None and roles.cluster_claim:
        name, is_named = sheet.names[roles.single["cluster"]], roles.cluster_claim is Claim.CONTROL
        gathered.groupings.insert(0, Grouping(name, declared, roles.cluster_claim, is_named))
    unused = [g.name for g in gathered.groupings if g.claim is Claim.CONTROL]
    if known is None and compares:
        chooser.choose(gathered.groupings)
    elif unused:
        findings.notice(
            "fixed_effects",
            f"In this design, fixed effects are not needed, and were left out: {listing(unused)}.",
            *unused,
        )
    if not compares and first.assignment is not first.treatment:
        chooser.find_assigned(gathered.groupings)
    gathered.report_left_out(chooser.adjusted)
    return gathered, chooser


class MomentData(dict[str, Array]):
    """Targets and controls by name, read when first asked for: numbers, or labels."""

    def __init__(self, sheet: Sheet, covariates: list[Encoding], index: Array) -> None:
        self.sheet, self.covariates, self.index = sheet, covariates, index

    def __missing__(self, name: str) -> Array:
        column = find_column(self.sheet.names, name, self.sheet.reading.label)
        kinds = {encoding.name: encoding.kind for encoding in self.covariates}
        if self.sheet.names[column] not in kinds:
            raise InputError(f"The moment uses {quote(name)}, which is not a target or a control.")
        cells = read_column(self.sheet, column, kinds[self.sheet.names[column]] == CATEGORY)
        values = cells.values[self.index]
        if cells.kind == CATEGORY:
            values = np.array([*cells.labels, ""])[np.nan_to_num(values, nan=-1).astype(np.intp)]
        return self.setdefault(name, values)

    def bind(self, moment: Callable[..., Array]) -> Callable[..., Array]:
        """Return the moment as a function of g and the treatment alone."""
        return lambda g, treatment: moment(g, treatment, self)
