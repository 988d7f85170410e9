"""Every option of a fit, declared once: for the command line, for `DRRF` and for a model file."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from drrf_cli.findings import InputError, allowed_codes
from drrf_cli.limits import LIMITS
from drrf_cli.wording import quote

Columns = str | Sequence[str] | None

# The options of `drrf fit`, by their names in Python, as its help and the reference list them.
HEADINGS = {
    "The question": "outcome treatment targets baseline",
    "Columns and rows": "controls exclude categorical where cluster weights counts",
    "Blank outcomes": "drop_missing zero_missing attrition",
    "An experiment (A/B test)": "randomised propensity",
    "A dose (continuous treatment)": "estimand shift doses policy_direction",
    "An instrument": "instrument",
    "A time to an event (survival)": "event censored cause horizon survival",
    "Before and after, or a panel (differences in differences)": "before unit time",
    "A cutoff (regression discontinuity)": "running cutoff bandwidth",
    "The method, and where it runs": "method trees min_leaf seed jobs scheduler",
    "Files": "config output encoding delimiter decimal date_order sheet",
    "Checks and messages": "allow strict findings quiet debug help",
}


def as_list(columns: Columns) -> list[str]:
    """Return the names as text, since a data frame's columns may be named by numbers."""
    if isinstance(columns, Iterable) and not isinstance(columns, str):
        return list(map(str, columns))
    return [] if columns is None else [str(columns)]


@dataclass(frozen=True)
class Option:
    help: str
    metavar: str | None = "COL"  # None for a flag or a choice.
    flags: str = ""  # If they are not the field's name.
    bounds: tuple[int, int] | None = None  # Of a whole number.
    repeats: bool = False  # Whether it is given once for each of its values, which may hold commas.

    @property
    def is_list(self) -> bool:
        return self.repeats or self.metavar in ("COLS", "CODES")


def declared(options: type) -> dict[str, tuple[Any, Option]]:
    """Return the type and the declaration of each field that is an option."""
    hints = {field.name: field.type for field in fields(options)}
    return {name: get_args(hint) for name, hint in hints.items() if get_origin(hint) is Annotated}


def alternatives(kind: Any) -> tuple[Any, ...]:
    return kind, *get_args(kind)


def choices_of(kind: Any) -> list[str]:
    return [c for k in alternatives(kind) if get_origin(k) is Literal for c in get_args(k)]


def flag(name: str) -> str:
    """Return how the command line spells an option of any command."""
    _, option = declared(Specification).get(name, (None, None))
    return option.flags.split()[0] if option and option.flags else "--" + name.replace("_", "-")


@dataclass(kw_only=True, eq=False)
class Specification:
    """These options state the question, or can change its answer."""

    outcome: Annotated[
        Columns, Option("Numbers, or 0/1, yes/no or true/false. `a/b` is a ratio of means.", "COLS")
    ]
    treatment: Annotated[str, Option("Two values, several named arms, or a dose.")]
    targets: Annotated[
        Columns,
        Option("What the effect may vary with (default: the average alone).", "COLS", "--target"),
    ] = None
    controls: Annotated[
        Columns,
        Option(
            "What is only adjusted for, or `none` (default: none in an experiment, at a cutoff or "
            "in a panel, and else all other columns).",
            "COLS",
        ),
    ] = None
    exclude: Annotated[
        Columns, Option("Left out of the default controls and of patterns.", "COLS")
    ] = None
    where: Annotated[
        Columns,
        Option(
            "Keep only these rows. OP is one of = != < <= > >=. Repeat it for more conditions.",
            "'COL OP VALUE'",
            repeats=True,
        ),
    ] = None
    categorical: Annotated[Columns, Option("Numeric codes to read as categories.", "COLS")] = None
    baseline: Annotated[object, Option("The untreated arm, if it is not evident.", "VALUE")] = None
    estimand: Annotated[
        Literal["cate", "marginal", "policy"] | None,
        Option("Default: cate for arms, marginal for a dose.", None),
    ] = None
    policy_direction: Annotated[
        str | None, Option("Each row's change of dose, from -1 to 1.", flags="--policy")
    ] = None
    instrument: Annotated[
        str | None, Option("A two-valued nudge, offer or lottery that moves the treatment.")
    ] = None
    event: Annotated[
        str | None, Option("The outcome is a time: 1 if the event was seen, 0 if censored.")
    ] = None
    censored: Annotated[
        str | None, Option("In place of --event: 0 if the event was seen, 1 or more if censored.")
    ] = None
    cause: Annotated[
        object, Option("Of several kinds of --event (0 is censored), the one of interest.", "VALUE")
    ] = None
    horizon: Annotated[
        float | None, Option("With --event, the time up to which effects count.", "T")
    ] = None
    survival: Annotated[
        Literal["mean", "chance"] | None,
        Option("The restricted mean time to T (default), or the chance of reaching T.", None),
    ] = None
    before: Annotated[
        str | None, Option("The outcome before treatment, for differences in differences.")
    ] = None
    running: Annotated[
        str | None, Option("The score that decides the treatment: a regression discontinuity.")
    ] = None
    cutoff: Annotated[
        str | float | None, Option("The number or date at which --running decides it.", "C")
    ] = None
    bandwidth: Annotated[
        float | None, Option("How far from the cutoff rows count (default: chosen).", "H")
    ] = None
    unit: Annotated[
        str | None, Option("With --time: who is followed, or the group that is sampled anew.")
    ] = None
    time: Annotated[str | None, Option("With --unit: the period, as a number or a date.")] = None
    shift: Annotated[
        float | None, Option("Add this to every dose, instead of taking a slope.", "AMOUNT")
    ] = None
    doses: Annotated[
        str | Sequence[float] | None,
        Option("Compare these doses, as arms, instead of taking a slope.", "A,B,...|auto"),
    ] = None
    randomised: Annotated[
        bool,
        Option("The arms were drawn at random: an experiment.", None, "--randomised --randomized"),
    ] = False
    propensity: Annotated[
        str | float | Mapping[Any, str | float] | None,
        Option("An experiment's known probabilities, as numbers or columns.", "P|COL|ARM=P,..."),
    ] = None
    counts: Annotated[str | None, Option("How many identical rows each row stands for.")] = None
    method: Annotated[Literal["auto", "paper", "paper-cv"], Option("The estimator.", None)] = "auto"
    cluster: Annotated[str | None, Option("Rows that were sampled or treated together.")] = None
    weights: Annotated[str | None, Option("Sampling weights.")] = None
    drop_missing: Annotated[
        bool, Option("Drop rows that lack an outcome or a treatment.", None)
    ] = False
    attrition: Annotated[
        bool, Option("Keep the rows whose outcome is blank, and answer for everyone.", None)
    ] = False
    zero_missing: Annotated[bool, Option("A blank outcome means zero.", None)] = False
    allow: Annotated[
        Columns,
        Option(
            "Let these findings pass: no refusal, repair or warning. The model keeps it.", "CODES"
        ),
    ] = None
    trees: Annotated[
        int | None,
        Option(
            "Honest trees (default up to 1000; 100 for the paper's).", "N", "", (1, LIMITS["trees"])
        ),
    ] = None
    min_leaf: Annotated[
        int | None,
        Option("Least rows in a leaf (default: tuned; 5 for the paper's).", "N", "", (1, 10**8)),
    ] = None
    seed: Annotated[int, Option("Seed of all random choices.", "N", bounds=(0, 2**63))] = 0


def allowed_by(spec: Specification) -> frozenset[str]:
    return allowed_codes(as_list(spec.allow))


def is_experiment(spec: Specification) -> bool:
    return bool(spec.randomised or spec.propensity is not None)


def adjusts_by_default(spec: Specification) -> bool:
    """Tell whether every column without a role is a control. An experiment, a cutoff and a panel
    are valid with none, so there a column that came later could only do harm."""
    needs_none = is_experiment(spec) or spec.running is not None or spec.unit is not None
    return spec.controls is None and not needs_none


def as_text(value: object) -> str:
    """Write a value, a mapping or a list as on the command line."""
    if isinstance(value, Mapping):
        return ",".join(f"{key}={item}" for key, item in value.items())
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ",".join(map(str, value))
    return str(value)


@dataclass(kw_only=True, eq=False)
class Runtime:
    """These say where a fit runs, and hold the callables that a model file cannot keep."""

    jobs: Annotated[
        int | None, Option("Threads (default: the cores allowed).", "N", bounds=(1, 4096))
    ] = None
    scheduler: Annotated[str | None, Option("Run on this Dask cluster.", "ADDRESS")] = None
    outcome_model: Any = None
    moment: Callable[..., Any] | None = None


Chosen = TypeVar("Chosen", Specification, Runtime)


def checked(options: Chosen) -> Chosen:
    """Return a copy whose choices are valid, and whose whole numbers are plain `int`s."""
    whole: dict[str, Any] = {}
    for name, (kind, option) in declared(type(options)).items():
        value, choices = getattr(options, name), choices_of(kind)
        if value is None and type(None) in alternatives(kind):
            continue
        if choices and value not in choices:
            known = ", ".join(choices)
            raise InputError(f"{flag(name)} must be one of {known}, not {quote(value)}.")
        if option.bounds:
            low, high = option.bounds
            if not (isinstance(value, Integral) and low <= int(value) <= high):
                raise InputError(f"{flag(name)} must be a whole number from {low} to {high:,}.")
            whole[name] = int(value)
    return replace(options, **whole)


def saved(spec: Specification) -> dict[str, Any]:
    """Return the options that were given, as values of JSON or TOML that the constructor takes."""
    given: dict[str, Any] = {}
    for name, (kind, option) in declared(Specification).items():
        value = getattr(spec, name)
        kinds = alternatives(kind)
        if option.is_list and value is not None:
            given[name] = as_list(value)
        elif value is not None and value != getattr(Specification, name, None):
            plain = [k for k in kinds if k in (bool, int, float)]
            is_number = plain and isinstance(value, Real) and str not in kinds
            given[name] = plain[0](value) if is_number or kind is bool else as_text(value)
    return given
