"""Reading the targets and controls once, for all the outcomes, and choosing the fixed effects."""

from drrf_cli.arrays import Array, as_groups, standardise
from drrf_cli.columns import sizes
from drrf_cli.columns.balance import Balance
from drrf_cli.columns.column_reader import ColumnReader
from drrf_cli.columns.covariates import Gathered
from drrf_cli.columns.design import Positivity, Shard, Traits
from drrf_cli.columns.groups import Claim, GroupChooser, Grouping
from drrf_cli.columns.posing import Posed, RoleColumns
from drrf_cli.columns.responses import responses_of
from drrf_cli.specification import allowed_by
from drrf_cli.wording import listing
from drrf_cli.workers.threads import Workers


def read_covariates(
    columns: RoleColumns,
    posed: list[Posed],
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
