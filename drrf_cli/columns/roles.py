"""Which column plays which part, and the kinds of column that a role can hold."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum

from drrf_cli.columns.experiments import Stated, parse_propensity, role_of
from drrf_cli.columns.groups import Claim
from drrf_cli.columns.screening import INDEX_NAME
from drrf_cli.files.columns import Cells
from drrf_cli.files.sheet import Sheet, find_column, fold, select
from drrf_cli.findings import InputError
from drrf_cli.specification import Columns, Specification, adjusts_by_default, as_list, flag
from drrf_cli.wording import quote

COVARIATES = ("--target", "--controls")


class Kind(Enum):
    """The value is what messages call such a column."""

    OUTCOME = "outcome"  # An amount that the treatment may change: also a time, or a denominator.
    STATUS = "status"  # A flag or a label that the treatment may change, as how a time ended.
    EARLIER = "earlier outcome"
    TREATMENT = "treatment"
    INSTRUMENT = "instrument"
    RUNNING = "running variable"

    @property
    def is_amount(self) -> bool:
        """Tell whether a slip, or a code for no answer, can pass for one of its values."""
        return self not in (Kind.STATUS, Kind.INSTRUMENT)

    @property
    def is_response(self) -> bool:
        """Tell whether it enters the response, so that no covariate may give it away."""
        return self in (Kind.OUTCOME, Kind.STATUS, Kind.EARLIER)


@dataclass(frozen=True)
class Part:
    """The column that plays a role."""

    name: str
    kind: Kind

    def called(self, among: Iterable["Part"]) -> str:
        """Say what a message calls the column, with its name if its kind would not tell."""
        alike = sum(other.kind is self.kind for other in among)
        return f"the {self.kind.value}" + f" {quote(self.name)}" * (alike > 1)


@dataclass(frozen=True)
class Outcome:
    name: str
    columns: tuple[int, ...]  # One, or a ratio's numerator and denominator.


def spelled_out(names: list[str], text: str) -> list[str] | None:
    """Find the column that has this whole name, or else the two that it divides."""
    known = set(map(fold, names))
    splits = ([text[:i], text[i + 1 :]] for i, letter in enumerate(text) if letter == "/")
    return next((parts for parts in ([text], *splits) if known.issuperset(map(fold, parts))), None)


def find_outcomes(names: list[str], label: str, given: Columns) -> list[Outcome]:
    found: list[tuple[int, ...]] = []
    for option in as_list(given):
        parts = option.split(",")
        while parts:
            # A name may hold commas, so the longest run of parts that is one comes first.
            runs = (n for n in range(len(parts), 1, -1) if spelled_out(names, ",".join(parts[:n])))
            length = next(runs, 1)
            text, parts = ",".join(parts[:length]), parts[length:]
            if sides := spelled_out(names, text) or (text.split("/", 1) * ("/" in text)):
                found.append(tuple(find_column(names, side, label) for side in sides))
            else:
                found += [(column,) for column in select(names, label, text)]
    outcomes = [Outcome("/".join(names[column] for column in parts), parts) for parts in found]
    if not outcomes:
        raise InputError("--outcome names no column. Give the one that the treatment may change.")
    for outcome in outcomes:
        if outcomes.count(outcome) > 1:
            raise InputError(f"--outcome names {quote(outcome.name)} twice. Name it once.")
        if len(set(outcome.columns)) < len(outcome.columns):
            raise InputError(f"The outcome {quote(outcome.name)} is always 1. Name two columns.")
    return outcomes


def plain_names(given: Columns) -> list[str]:
    """Keep the entries that can only be a column's name, by which to find the header."""
    return [text for text in as_list(given) if not set(text) & set(",/*?[")]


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
        """Find the columns that the command does not mention, but for a file's own index."""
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
