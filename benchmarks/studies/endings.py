"""Competing events and attrition: bias, coverage, double robustness and Lee bounds."""

import numpy as np
from scipy.special import expit
from scipy.stats import norm

from benchmarks.fitting import estimates, fit, holds, line, summary
from benchmarks.running import Run
from benchmarks.studies.blinding import SIDES, fit_blinded
from benchmarks.studies.endings_designs import DESIGNS, GRID, truth
from benchmarks.tables import Table, bias, covered, pointwise, share

DRAWS, ROWS, TREES, BOUNDED_ROWS = 100, 2000, 200, 1000


def coverage_draw(design: str, seed: int) -> dict:
    draw = DESIGNS[design](np.random.default_rng(seed), ROWS)
    forest = fit(draw.columns, targets="x", controls="*", trees=TREES, **draw.options)
    return estimates(forest, GRID) | {"plain": draw.plain}


def coverage(run: Run) -> Table:
    rows = []
    for design in run.some(DESIGNS, "villages"):
        (average, curve), fits = truth(design), run.draws(coverage_draw, run.seeds(DRAWS), design)
        errors = fits["estimate"] - average, fits["std_error"]
        plain = bias(fits["plain"] - average, fits["std_error"], 1)
        points = pointwise(covered(fits["curve"] - curve, fits["curve_error"]))
        rows.append([design, plain, bias(*errors), share(covered(*errors)), points])
    header = ["design", "plain bias / s.e.", "bias / s.e.", "average covers"]
    return Table([*header, "curve covers (worst point)"], rows, f"{DRAWS} draws of {ROWS:,} rows.")


def blinded_draw(design: str, propensity: str, side: str | None, seed: int) -> dict:
    draw, is_given = DESIGNS[design](np.random.default_rng(seed), ROWS), propensity == "given"
    options = draw.options | {"controls": "*"}
    if is_given:
        draw.columns["p"], options["propensity"] = draw.propensity, "p"
    if side is None:
        return estimates(fit(draw.columns, **options))
    return estimates(fit_blinded(side, draw.columns, endings_only=is_given, **options))


def robustness(run: Run) -> Table:
    def cell(design: str, propensity: str, side: str | None) -> str:
        if (propensity, side) == ("estimated", None):
            return ""  # That is the table of coverage.
        fits = run.draws(blinded_draw, run.seeds(DRAWS), design, propensity, side)
        errors = fits["estimate"] - truth(design)[0], fits["std_error"]
        return f"{bias(*errors)}, {share(covered(*errors))}"

    cases = [(d, known) for known in ("given", "estimated") for d in ("attrition", "incidence")]
    rows = [
        [*case, *(cell(*case, side) for side in (None, *SIDES))]
        for case in run.some(cases, ("attrition", "estimated"), ("incidence", "given"))
    ]
    header = ["bias / s.e., coverage", "propensity", "none wrong", "the outcome's side"]
    return Table([*header, "the treatment's side"], rows, f"{DRAWS} draws, with no target.")


def bounds_draw(randomised: bool, seed: int) -> dict[str, float]:
    """The arm keeps the best quarter, who would have left. So the effect is at the lower bound."""
    x, noise = (rng := np.random.default_rng(seed)).normal(size=(2, BOUNDED_ROWS))
    d, y = rng.binomial(1, expit(x * (not randomised))), (x + noise) / np.sqrt(2)
    seen = (d | (y < norm.ppf(0.75))) & (rng.random(len(y)) < 0.9)
    columns = {"y": np.where(seen, y + d, np.nan), "d": d, "x": x}
    table = summary(fit(columns, attrition=True, randomised=randomised, controls="*"))
    lower = line(table, "attrition", term="lower")
    return {
        "ate": line(table).estimate - 1,
        "lower": lower.estimate - 1,
        "std_error": lower.std_error,
        "covers": holds(line(table, "attrition", term="ate"), 1),
    }


def lee_bounds(run: Run) -> Table:
    rows = []
    for arms in run.some(("randomised", "confounded")):
        fits = run.draws(bounds_draw, run.seeds(DRAWS), arms == "randomised")
        biases = bias(fits["ate"], fits["std_error"], 1), bias(fits["lower"], fits["std_error"])
        rows.append([arms, *biases, share(fits["covers"])])
    header = ["arms", "bias of `ate`", "bias of the lower bound", "the bounds' interval covers"]
    return Table(header, rows, f"{DRAWS} draws of {BOUNDED_ROWS:,} rows.")
