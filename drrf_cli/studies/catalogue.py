"""The estimands, and which of them a specification asks for."""

from importlib import import_module

from drrf_cli.findings import InputError
from drrf_cli.specification import Specification, flag
from drrf_cli.studies.estimand import Estimand

# Each kind's class, which a query loads only if its model needs it. One that wraps another comes
# after it.
ESTIMANDS = {
    "cate": "arms.Arms",
    "marginal": "dose.slopes.Marginal",
    "ratio": "ratio.Ratio",
    "instrument": "instrument.estimand.Instrument",
    "before": "before.Before",
    "cutoff": "cutoff.estimand.Cutoff",
    "staggered": "panel.estimand.Staggered",
    "within": "panel.estimand.Within",
    "shift": "dose.slopes.Shift",
    "doses": "dose.estimand.Doses",
    "policy": "dose.slopes.Incremental",
    "custom": "custom.Custom",
    "survival": "survival.estimand.Survival",
    "competing": "survival.estimand.Competing",
    "attrition": "attrition.estimand.Attrition",
}


def estimand_class(kind: str) -> type[Estimand]:
    module, _, name = ESTIMANDS[kind].rpartition(".")
    return getattr(import_module(f"drrf_cli.studies.{module}"), name)


def is_given(spec: Specification, name: str) -> bool:
    value = getattr(spec, name)
    return bool(value) if getattr(Specification, name) is False else value is not None


def asking_option(each: type[Estimand], spec: Specification, has_moment: bool) -> str | None:
    """Say what the user gave that asks for this estimand, if anything."""
    given = [flag(name) for name in each.option_names() if is_given(spec, name)]
    given += [f"--estimand {each.kind}"] * (spec.estimand == each.kind == "policy")
    return next(iter(given), "a moment" if has_moment and each.kind == "custom" else None)


def choose(spec: Specification, has_moment: bool = False) -> Estimand:
    """Choose the estimand. Whether the plain effect is of arms or of a dose is `settled` later."""
    estimand = estimand_class("cate")()
    earlier = None
    for each in map(estimand_class, ESTIMANDS):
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
