"""Which column plays which part."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from drrf_cli.aliases import Array
from drrf_cli.design.groups import Claim
from drrf_cli.design.schema import Schema
from drrf_cli.files.selection import Columns, as_list, select
from drrf_cli.files.sheet import Sheet, find_column
from drrf_cli.findings import InputError, quote

SINGLE_ROLES = (
    "outcome",
    "treatment",
    "policy",
    "cluster",
    "weights",
    "instrument",
    "event",
    "before",
    "counts",
)

SETTINGS = ("horizon", "survival", "shift", "propensity")
STATED_ESTIMANDS = ("cate", "marginal", "policy", "custom")  # Other options imply the rest.
ADJUSTED_ROLES = ("policy", "propensity")  # The score must be able to condition on these.
BEFORE_IS_NO_CONTROL = " Adjusting for the earlier outcome would undo the comparison of changes."


@dataclass(kw_only=True, eq=False)
class Question:
    """What the user asked for, by name."""

    outcome: str
    treatment: str
    targets: Columns
    controls: Columns = None
    exclude: Columns = None
    categorical: Columns = None
    baseline: object = None
    estimand: str | None = None
    policy: str | None = None
    cluster: str | None = None
    weights: str | None = None
    drop_missing: bool = False
    instrument: str | None = None
    event: str | None = None
    horizon: float | None = None
    survival: str | None = None
    before: str | None = None
    shift: float | None = None
    propensity: str | float | None = None
    counts: str | None = None
    moment: Callable[..., Array] | None = None


@dataclass(kw_only=True)
class Roles:
    """The same, by position. `named` holds the controls that the user spelled out in full."""

    single: dict[str, int]
    targets: list[int]
    controls: list[int]
    named: set[int]
    categorical: set[int]
    cluster_claim: Claim | None  # None if the cluster is excluded, or there is none.


def constant_propensity(propensity: str | float, names: list[str]) -> float | None:
    """The number that --propensity is, unless it names a column."""
    if str(propensity) in names:
        return None
    try:
        return float(propensity)
    except ValueError:
        return None


def assign_roles(sheet: Sheet, question: Question) -> Roles:
    names, label = sheet.names, sheet.reading.label
    single = {
        role: find_column(names, name, label)
        for role in SINGLE_ROLES
        if (name := getattr(question, role)) is not None
    }
    if question.propensity is not None and constant_propensity(question.propensity, names) is None:
        single["propensity"] = find_column(names, str(question.propensity), label)
    excluded = select(names, label, question.exclude, repeats=True)
    targets = select(names, label, question.targets)
    if question.controls is None:
        controls = dict.fromkeys(range(len(names)), False)
    elif as_list(question.controls) == ["none"] and "none" not in names:
        controls = {}
    else:
        controls = select(names, label, question.controls)

    claims = [(column, f"--{role}") for role, column in single.items()]
    for option, chosen in (
        ("--target", targets),
        ("--controls", controls),
        ("--exclude", excluded),
    ):
        claims += [(column, option) for column, in_full in chosen.items() if in_full]
    harmless = [{"--target", "--controls"}]
    harmless += [{f"--{role}", to} for role in ADJUSTED_ROLES for to in ("--target", "--controls")]
    harmless += [
        {"--exclude", option}
        for option in ("--cluster", "--weights", "--counts", "--before", "--controls")
    ]
    harmless += [{"--cluster", "--controls"}]
    taken: dict[int, list[str]] = {}
    for column, option in claims:
        for other in taken.setdefault(column, []):
            if {option, other} not in harmless:
                raise InputError(
                    f"Column {quote(names[column])} is given to both {other} and {option}. "
                    "Give it one role."
                    + BEFORE_IS_NO_CONTROL
                    * (
                        "--before" in (option, other)
                        and bool({option, other} & {"--target", "--controls"})
                    )
                )
        taken[column].append(option)

    unavailable = {*single.values(), *excluded}
    target_list = [i for i, in_full in targets.items() if in_full or i not in unavailable]
    if not target_list:
        raise InputError("No target is left. Name, with --target, what the effect may vary with.")
    unavailable.update(target_list)
    control_list = sorted(i for i in controls if i not in unavailable)
    named = {i for i in control_list if controls[i]}
    for column in (single[role] for role in ADJUSTED_ROLES if role in single):
        if column not in target_list:
            control_list.append(column)
            named.add(column)
    cluster = single.get("cluster", -1)
    claim = {True: Claim.CONTROL, False: Claim.CLUSTER, None: Claim.OMITTED}[controls.get(cluster)]
    return Roles(
        single=single,
        targets=target_list,
        controls=control_list,
        named=named,
        categorical=set(select(names, label, question.categorical)),
        cluster_claim=None if cluster < 0 or cluster in excluded else claim,
    )


def question_of(schema: Schema) -> dict[str, Any]:
    """The arguments of a `Question` that asks what a model was asked."""
    categories = [target.name for target in schema.targets if target.levels]
    return {
        "targets": schema.target_names,
        "controls": schema.controls or "none",
        "categorical": [*categories, *(schema.categorical or [])] or None,
        "baseline": schema.arms[0] if schema.arms else None,
        "estimand": schema.estimand if schema.estimand in STATED_ESTIMANDS else None,
        **{name: getattr(schema, name) for name in (*SINGLE_ROLES, *SETTINGS)},
    }
