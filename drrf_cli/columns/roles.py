"""Which column plays which part."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from drrf_cli.columns.groups import Claim
from drrf_cli.columns.kinds import Kind
from drrf_cli.columns.outcomes import Outcome, find_outcomes
from drrf_cli.columns.propensities import Stated, parse_propensity, role_of
from drrf_cli.columns.screening import INDEX_NAME
from drrf_cli.files.columns import Cells
from drrf_cli.files.selection import select
from drrf_cli.files.sheet import Sheet, find_column
from drrf_cli.findings import InputError
from drrf_cli.specification import Specification, adjusts_by_default, as_list, flag
from drrf_cli.wording import quote

COVARIATES = ("--target", "--controls")


@dataclass(frozen=True)
class Role:
    """A part that one column plays."""

    read: Callable[[Sheet, int], Cells]
    kind: Kind | None = None  # It gives the column the checks of that kind.
    is_adjusted_for: bool = False  # The score must then be able to condition on it.
    shares_with: tuple[str, ...] = ()  # Options that may name the same column.
    stays_a_control: bool = False  # If --controls names it too.
    why_no_covariate: str = ""
    may_be_blank: bool = False  # For an outcome: whether rows without one are kept.


@dataclass(kw_only=True)
class Roles:
    """Columns by position. `named` holds the controls that the user spelled out in full."""

    declared: dict[str, Role]
    single: dict[str, int]  # But for the outcomes.
    outcomes: list[Outcome]
    stated: Stated
    targets: list[int]
    controls: list[int]
    named: set[int]
    excluded: set[int]
    categorical: set[int]
    cluster_claim: Claim | None  # None if the cluster is excluded, or there is none.

    @property
    def outcome_columns(self) -> list[int]:
        return list(dict.fromkeys(c for outcome in self.outcomes for c in outcome.columns))

    def unnamed(self, names: list[str]) -> list[int]:
        """The columns that the command does not mention, but for a file's own index."""
        used = {*self.outcome_columns, *self.single.values(), *self.targets, *self.controls}
        repeats = Counter(names)
        return [
            place
            for place, name in enumerate(names)
            if place not in used
            and place not in self.excluded
            and repeats[name] == 1
            and not INDEX_NAME.fullmatch(name)
        ]


def assign_roles(sheet: Sheet, spec: Specification, declared: dict[str, Role]) -> Roles:
    names, label = sheet.names, sheet.reading.label
    outcomes, stated = (
        find_outcomes(names, label, spec.outcome),
        parse_propensity(spec.propensity, names),
    )
    given = {
        role: getattr(spec, role) for role in declared if role not in ("outcome", "propensity")
    }
    columns = {role_of(arm): name for arm, name in stated.items() if isinstance(name, str)}
    given, declared = given | columns, declared | dict.fromkeys(columns, declared["propensity"])
    single = {
        role: find_column(names, name, label) for role, name in given.items() if name is not None
    }
    excluded = select(names, label, spec.exclude, repeats=True)
    targets = select(names, label, spec.targets)
    if adjusts_by_default(spec):
        controls = dict.fromkeys(range(len(names)), False)
    elif as_list(spec.controls) == ["none"] and "none" not in names:
        controls = {}
    else:
        controls = select(names, label, spec.controls)

    claims = [(column, "--outcome") for outcome in outcomes for column in outcome.columns]
    claims += [(column, flag(role.partition(" ")[0])) for role, column in single.items()]
    unavailable = {*(column for column, _ in claims), *excluded}
    for option, chosen in (
        ("--target", targets),
        ("--controls", controls),
        ("--exclude", excluded),
    ):
        claims += [(column, option) for column, in_full in chosen.items() if in_full]
    harmless = [set(COVARIATES), {"--exclude", "--controls"}]
    for name, role in declared.items():
        others = role.shares_with + COVARIATES * role.is_adjusted_for
        harmless += [{flag(name), other} for other in others]
    taken: dict[int, list[str]] = {}
    for column, option in claims:
        for other in taken.setdefault(column, []):
            if option != other and {option, other} not in harmless:
                why = declared.get(other[2:]) if option in COVARIATES else None
                raise InputError(
                    f"Column {quote(names[column])} is given to both {other} and {option}. "
                    f"Give it one role. {why.why_no_covariate if why else ''}".strip()
                )
        taken[column].append(option)

    target_list = [i for i, in_full in targets.items() if in_full or i not in unavailable]
    if targets and not target_list:
        raise InputError("No target is left. Name, with --target, what the effect may vary with.")
    unavailable.update(target_list)
    sharing = {column for role, column in single.items() if declared[role].stays_a_control}
    control_list = sorted(i for i in controls if i not in unavailable)
    control_list += [i for i in sorted(sharing - {*excluded, *target_list}) if controls.get(i)]
    named = {i for i in control_list if controls[i]}
    for column in (column for role, column in single.items() if declared[role].is_adjusted_for):
        if column not in target_list + control_list:
            control_list.append(column)
            named.add(column)
    cluster = single.get("cluster", -1)
    claim = {True: Claim.CONTROL, False: Claim.CLUSTER, None: Claim.OMITTED}[controls.get(cluster)]
    return Roles(
        declared=declared,
        single=single,
        outcomes=outcomes,
        stated=stated,
        targets=target_list,
        controls=control_list,
        named=named,
        excluded=set(excluded),
        categorical=set(select(names, label, spec.categorical)),
        cluster_claim=None if cluster < 0 or cluster in excluded else claim,
    )
