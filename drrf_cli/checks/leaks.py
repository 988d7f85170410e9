"""Covariates that together all but determine a role's column.

They are nearly always its parts or its consequences. Adjusting for them leaves nothing for the
treatment to explain.
"""

from dataclasses import dataclass
from itertools import combinations
from shlex import quote as shell_quote

import numpy as np
from scipy.special import expit

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design, respondents
from drrf_cli.columns.roles import Kind, Part
from drrf_cli.findings import Findings, excluding
from drrf_cli.inference.logistic import fit_logistic
from drrf_cli.inference.regression import least_squares, solve_normal_equations
from drrf_cli.overlap.regions import inside
from drrf_cli.overlap.rule_tree import grow_rules
from drrf_cli.wording import listing

ROWS = 3000  # That are looked at. A near identity shows in far fewer.
# The share left unexplained, under which columns are a leak. Honest predictors seldom pass an R² of
# 0.95 when few, but many together can. A dose is often nearly a rule, so it must be one exactly.
FEW_COLUMNS, FEW_UNEXPLAINED = 5, 0.02
MOST_COLUMNS, MANY_UNEXPLAINED = 30, 0.001
# Rows that fit worst are set aside, as a sum survives some slips. Of normal errors, the rest have
# this share of the variance.
SET_ASIDE, KEPT_VARIANCE = 0.1, 0.623
CLIPPED_SHARE = (
    0.01  # Left out at each end, or one far row that a column follows would pass for a leak.
)
USEFUL_CUT = 0.01  # Of the variance. A column whose cut explains less is not named.
HOPELESS = 0.5  # With this much unexplained, setting rows aside will not show an identity.
LOG_RANGE = 30  # A response of no wider range could be a logarithm.
FACTORS = 8  # The leading columns, whose products are tried as terms of a sum.
FEW_VALUES, STEP_UNEXPLAINED = 12, 0.04  # A response of few values is tried as steps of a column.
THRESHOLD_RIDGE = 1e-3  # Against the summed loss. It keeps a perfect separation finite.

MOST_LEAKS = 3


@dataclass
class Leak:
    columns: list[int]
    unexplained: float


def residual_share(gram: Array, chosen: list[int]) -> float:
    """Return the share left unexplained of the last column, whose sum of squares is one."""
    coef = solve_normal_equations(gram[np.ix_(chosen, chosen)], gram[chosen, -1])
    return max(float(1 - coef @ gram[chosen, -1]), 0.0)


def standardised(terms: Array) -> Array:
    centred = terms - terms.mean(axis=0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def select_forward(gram: Array, most: int) -> list[int]:
    """Select columns forward: each step takes the one that explains most of what is left."""
    left, chosen = gram.copy(), []
    for _ in range(min(most, len(gram) - 1)):
        spreads = left.diagonal()[:-1]
        gains = left[:-1, -1] ** 2 / np.maximum(spreads, 1e-300) * (spreads > 1e-10)
        if gains.max() < 1e-12:
            break
        chosen.append(best := int(np.argmax(gains.astype(np.float32))))
        left -= np.outer(left[best], left[best]) / left[best, best]
    return chosen


def fewest_terms(terms: Array, response: Array) -> tuple[list[int], float]:
    """Find the terms whose sum is nearest the response, less those that it can spare."""
    low, high = np.quantile(response, [CLIPPED_SHARE, 1 - CLIPPED_SHARE])
    both = np.column_stack([terms, response])[(low <= response) & (response <= high)]
    usual = np.median(response)
    if np.count_nonzero(both[:, -1] != usual) < 2 * MOST_COLUMNS:
        return [], 1.0
    gram = (scaled := standardised(both)).T @ scaled
    chosen = select_forward(gram, min(MOST_COLUMNS, len(both) // 10))
    untrimmed = residual_share(gram, chosen) if chosen else 1.0
    if untrimmed > HOPELESS:
        return chosen, untrimmed
    both, kept = both[:, [*chosen, -1]], np.ones(len(both), bool)
    design = np.column_stack([np.ones(len(both)), standardised(both[:, :-1])])
    for _ in range(3):
        misses = np.abs(both[:, -1] - design @ least_squares(design[kept], both[kept, -1]))
        # Where most rows share one value, the others are not to be set aside as slips.
        kept = misses <= np.quantile(misses[both[:, -1] != usual], 1 - SET_ASIDE)
    gram = (scaled := standardised(both[kept])).T @ scaled
    needed = list(range(len(chosen)))
    least = residual_share(gram, needed)
    allowed = max(2 * least, MANY_UNEXPLAINED * KEPT_VARIANCE / 4)
    while len(needed) > 1 and least < FEW_UNEXPLAINED:
        inverse = np.linalg.pinv(gram[np.ix_(needed, needed)], hermitian=True)
        costs = (inverse @ gram[needed, -1]) ** 2 / np.maximum(inverse.diagonal(), 1e-300)
        if residual_share(gram, needed) + costs.min() > allowed:
            break
        del needed[int(np.argmin(costs))]
    return [chosen[i] for i in needed], residual_share(gram, needed) / KEPT_VARIANCE


def arithmetic_leak(values: dict[int, Array], response: Array, is_dose: bool) -> Leak | None:
    """Look for a sum, a product or ratio, the logarithm of either, or a sum of products."""
    numbers, terms = list(values), np.column_stack(list(values.values()))
    sources, logs = [{n} for n in numbers], np.log(np.where(terms == 0, 1, np.abs(terms)))
    nonzero = response != 0
    forms = [(terms, response, sources), (logs, response, sources)]
    forms.append((logs[nonzero], np.log(np.abs(response[nonzero])), sources))
    if np.ptp(response) < LOG_RANGE:
        forms.append((terms, np.exp(response - response.max()), sources))
    if not is_dose:
        scaled = standardised(np.column_stack([terms, response]))
        pairs = list(combinations(select_forward(scaled.T @ scaled, FACTORS), 2))
        products = np.column_stack([terms, *(terms[:, a] * terms[:, b] for a, b in pairs)])
        forms.append((products, response, sources + [sources[a] | sources[b] for a, b in pairs]))
    for form, target, origins in forms:
        chosen, unexplained = fewest_terms(form, target) if len(target) else ([], 1.0)
        columns = sorted(set().union(*(origins[i] for i in chosen)))
        is_few = len(columns) <= FEW_COLUMNS and not is_dose
        if unexplained < (FEW_UNEXPLAINED if is_few else MANY_UNEXPLAINED):
            return Leak(columns, unexplained)
    return None


def step_leak(design: Design, allowed: list[int], response: Array) -> Leak | None:
    """Look for a few cuts that give the response, on half of the rows, and judge them on the
    rest."""
    columns = design.sample.covariates[: len(design.covariates), :: 1 + len(response) // ROWS]
    response = response[:: 1 + len(response) // ROWS]
    leaves = len(np.unique(response)) + 2
    nodes = grow_rules(list(columns[:, ::2]), design.sample.levels, allowed, response[::2], leaves)
    held, predicted, used = response[1::2], np.zeros(len(response) // 2), set()
    for node in nodes:
        rows = inside(node.conditions, columns[:, 1::2])
        gain = np.sum((predicted - node.mean)[rows] ** 2) / len(held)
        if node.conditions and gain > USEFUL_CUT * held.var():
            used.add(node.conditions[-1].column)
        predicted[rows] = node.mean
    if np.count_nonzero(held != np.median(held)) < MOST_COLUMNS / 2:
        return None
    unexplained = float(np.mean((held - predicted) ** 2) / held.var())
    return Leak(sorted(used), unexplained) if used and unexplained < STEP_UNEXPLAINED else None


def threshold_leak(values: dict[int, Array], response: Array) -> Leak | None:
    """Look for a sum of a few columns whose passing some mark gives a yes or a no."""
    numbers, event, rows = list(values), response == response.max(), len(response)
    scaled = standardised(np.column_stack([*values.values(), event]))
    order = select_forward(scaled.T @ scaled, FEW_COLUMNS)
    if min(event.sum(), (~event).sum()) < 2 * MOST_COLUMNS:
        return None
    for count in range(2, len(order) + 1):
        terms = np.column_stack([np.ones(rows), scaled[:, order[:count]] * np.sqrt(rows)])
        ridge = np.append(0, np.full(count, THRESHOLD_RIDGE / rows))
        probability = expit(terms @ fit_logistic(terms, event, np.ones(rows), ridge=ridge))
        unexplained = np.mean((event - probability) ** 2) / event.var()
        if unexplained < STEP_UNEXPLAINED:
            return Leak(sorted(numbers[i] for i in order[:count]), float(unexplained))
    return None


def find_leak(design: Design, response: Array, is_given: bool, allowed: list[int]) -> Leak | None:
    """Look for covariates that determine the response. If that `is_given`, as a treatment is, a
    loose rule is no leak."""
    step = 1 + len(design.sample) // ROWS
    values = {}
    for number in allowed:
        if not design.sample.levels[number]:
            scaling = design.scalings[number]
            column = np.nan_to_num(scaling.undo(design.sample.covariates[number, ::step]))
            values[number] = np.where(np.abs(column) < 1e-5 * scaling.scale, 0, column)
    distinct = len(np.unique(response[::step]))
    leak = step_leak(design, allowed, response) if 1 < distinct <= FEW_VALUES else None
    if leak or not values or distinct < 2:
        return leak
    if distinct > 2:
        return arithmetic_leak(values, response[::step], is_given)
    return None if is_given else threshold_leak(values, response[::step])


def check_part(
    design: Design, part: Part, values: Array, allowed: list[int], findings: Findings
) -> list[int]:
    """Find the columns, of those allowed, that give the values away."""
    leaks: list[Leak] = []
    while allowed and len(leaks) < MOST_LEAKS:
        if not (leak := find_leak(design, values, not part.kind.is_response, allowed)):
            break
        leaks.append(leak)
        allowed = [i for i in allowed if i not in leak.columns]
    if not leaks:
        return []
    named = sorted(i for leak in leaks for i in leak.columns)
    names = [design.covariates[i].name for i in named]
    controls = [design.covariates[i].name for i in named if i >= len(design.targets)]
    advice = (
        f"try --exclude {shell_quote(','.join(controls))}"
        if controls
        else "drop them from --target"
    )
    is_assigned = part.name == design.assignment.name and not part.kind.is_response
    harm = "leaves nothing to compare" if is_assigned else "hides the effect"
    why = f"Adjusting for its parts or consequences {harm}. Unless known before the treatment,"
    if part.kind is Kind.EARLIER:
        why = "Adjusting for that undoes the comparison of changes, so"
    findings.report(
        "leak",
        f"{'Poor overlap: ' * is_assigned}{listing(names, MOST_COLUMNS)} all but "
        f"determine{'s' * (len(names) == 1)} {part.called(design.parts.values())} "
        f"(R² {1 - leaks[0].unexplained:.3f}). {why} {advice}.",
        *names,
        remedy=excluding(*(controls or names)),
    )
    return named


def suspects(design: Design, first: int = 0) -> list[int]:
    return [i for i in range(first, len(design.covariates)) if i not in design.near_copies]


def check_response_leaks(design: Design, findings: Findings) -> None:
    """Check each raw column that enters the response, and the response that they make."""
    design = respondents(design)
    raw = [(p, design.roles[role]) for role, p in design.parts.items() if p.kind.is_response]
    if not np.array_equal(design.response, design.roles["outcome"]):
        raw.append((design.parts["outcome"], design.response))
    allowed = suspects(design)
    for part, values in raw:
        named = check_part(design, part, values, allowed, findings)
        allowed = [i for i in allowed if i not in named]


def check_treatment_leaks(design: Design, findings: Findings) -> list[int]:
    """Find the columns that give the assignment away. The uptake is checked too, if it is another.

    Targets that decide the arm are left to the checks of overlap.
    """
    count, assigned = len(design.targets), design.parts[design.traits.assigned_role]
    allowed = suspects(design, count if design.sample.arms else 0)
    named = check_part(design, assigned, design.assignment.values, allowed, findings)
    if (taken := design.parts["treatment"]) != assigned:
        rest = [i for i in allowed if i not in named]
        check_part(design, taken, design.treatment.values, rest, findings)
    return named
