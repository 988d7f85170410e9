"""The estimands, and which of them a specification asks for."""

from drrf_cli.estimands.arms import Arms
from drrf_cli.estimands.attrition import Attrition
from drrf_cli.estimands.before import Before
from drrf_cli.estimands.competing import Competing
from drrf_cli.estimands.custom import Custom
from drrf_cli.estimands.cutoff.estimand import Cutoff
from drrf_cli.estimands.doses.estimand import Doses
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.estimands.incremental import Incremental
from drrf_cli.estimands.instrument import Instrument
from drrf_cli.estimands.marginal import Marginal
from drrf_cli.estimands.panel.staggered import Staggered
from drrf_cli.estimands.panel.within import Within
from drrf_cli.estimands.ratio import Ratio
from drrf_cli.estimands.shift import Shift
from drrf_cli.estimands.survival import Survival
from drrf_cli.findings import InputError
from drrf_cli.specification import Specification, flag

# One that wraps another comes after it.
ESTIMANDS: dict[str, type[Estimand]] = {
    each.kind: each
    for each in (
        Arms,
        Marginal,
        Ratio,
        Instrument,
        Before,
        Cutoff,
        Staggered,
        Within,
        Shift,
        Doses,
        Incremental,
        Custom,
        Survival,
        Competing,
        Attrition,
    )
}


def is_given(spec: Specification, name: str) -> bool:
    value = getattr(spec, name)
    return bool(value) if getattr(Specification, name) is False else value is not None


def asking_option(each: type[Estimand], spec: Specification, has_moment: bool) -> str | None:
    """What the user gave that asks for this estimand, if anything."""
    given = [flag(name) for name in each.option_names() if is_given(spec, name)]
    given += [f"--estimand {each.kind}"] * (spec.estimand == each.kind and each is Incremental)
    return next(iter(given), "a moment" if has_moment and each is Custom else None)


def choose(spec: Specification, has_moment: bool = False) -> Estimand:
    """Whether the plain effect is of arms or of a dose is `settled` by the data."""
    estimand: Estimand = Arms()
    earlier = None
    for each in ESTIMANDS.values():
        if not each.is_asked or not (option := asking_option(each, spec, has_moment)):
            continue
        if earlier and estimand.kind not in each.wraps:
            raise InputError(f"Give {earlier} or {option}, not both: they ask different questions.")
        if each.needs_auto and spec.method != "auto":
            raise InputError(f"{option} works only with --method auto.")
        if each.wants_dose and spec.estimand not in (None, each.kind):
            raise InputError(f"{option} says what to estimate, so drop --estimand {spec.estimand}.")
        parameters = {name: getattr(spec, name) for name in each.option_names()}
        estimand, earlier = each(**parameters, **{"base": estimand} if each.wraps else {}), option
    return estimand
