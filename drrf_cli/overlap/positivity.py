"""Positivity violations: regions in which an arm never occurs, or a dose never changes.

Propensities that fade smoothly are the treatment model's to judge. A violation has an edge: just
outside it the arm is common. A shrunk model blurs that edge, so it is looked for directly.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import SUBSET_ROWS, Array
from drrf_cli.columns.design import Design, Positivity
from drrf_cli.files.columns import FLAG
from drrf_cli.findings import Findings
from drrf_cli.inference.clusters import design_effect
from drrf_cli.inference.score import LEAST_COMPARED
from drrf_cli.overlap.regions import BLANK, NUMERIC, Condition, inside
from drrf_cli.overlap.rule_tree import covariate_columns, describe_region, grow_rules
from drrf_cli.wording import counted, listing, quote

# Rows of the arm that a region would hold at the rate just outside it. None turn up by chance once
# in exp(that many) tries, and a search over cuts makes more tries than one over levels.
LEVEL_EVIDENCE, SEARCH_EVIDENCE = 12, 22
CONDITION_COST = 4  # Each further condition multiplies the tries.
# A few miscoded rows do not fill a region, though each calls for more evidence.
MOST_STRAYS, STRAY_COST = 5, 30
LEAVES = 12
EDGE_ROWS = 20  # Of those that the tree saw, by which its cut may have missed the edge.
STUCK_DOSES, STUCK_SHARE = 3, 0.02  # The commonest doses, if as common as this, may fill a region.
NEARLY_ALL = 0.98
SLIGHT_SHARE = 0.02  # Of the rows. A smaller violation among the controls is only noted.
# The data cannot tell which holds, so this advice has no command to paste.
ADVICE = (
    "If a column named here follows from the treatment, --exclude it. If it came first, leaving it "
    "out would only hide the bias."
)
LED_WITH = (
    "So the answer is for the other rows. The average over all borrows their effects, and has a "
    "wider interval."
)


@dataclass
class Violation:
    value: float  # The arm that is absent, or the dose that all rows have, if there is one.
    conditions: list[Condition]
    rows: Array  # Whether each row is inside.
    place: str = ""  # The conditions, in words.

    def affects(self, contrast: int, contrasts: int) -> bool:
        return contrasts == 1 or self.value in (0, contrast + 1)

    def is_of_targets(self, count: int) -> bool:
        return all(condition.column < count for condition in self.conditions)


def rate_outside(
    conditions: list[Condition], columns: list[Array], event: Array, size: int
) -> float:
    """Return the rate of events among as many rows as the region holds, just across its edges."""
    rates, cut_columns = [], {c.column for c in conditions if c.level == NUMERIC}
    for edge in conditions:
        if edge.level == BLANK and edge.column in cut_columns:
            continue  # A number's blanks do not lie beside its tail.
        across = [replace(c, holds=not c.holds) if c is edge else c for c in conditions]
        rows = np.flatnonzero(inside(across, columns))
        if edge.level == NUMERIC and len(rows) > size:
            distances = np.nan_to_num(np.abs(columns[edge.column][rows] - edge.cut), nan=np.inf)
            rows = rows[distances <= np.partition(distances, size)[size]]
        rates.append(event[rows].mean() if len(rows) else 0.0)
    return float(np.mean(rates))


def is_violation(
    conditions: list[Condition], columns: list[Array], event: Array, least: float
) -> bool:
    rows = inside(conditions, columns)
    size, strays = int(rows.sum()), int(event[rows].sum())
    if strays > MOST_STRAYS or size * event.mean() < LEVEL_EVIDENCE:
        return False
    # The edges were chosen where events are, so the rate there alone would flatter the region.
    rate = min(rate_outside(conditions, columns, event, size), event[~rows].mean())
    return size * rate - STRAY_COST * strays >= least + CONDITION_COST * (len(conditions) - 1)


def widest(conditions: list[Condition], columns: list[Array], event: Array) -> list[Condition]:
    """Drop the conditions that keep out no row of the arm."""
    strays = event[inside(conditions, columns)].sum()
    for condition in list(conditions):
        others = [c for c in conditions if c is not condition]
        if others and event[inside(others, columns)].sum() <= strays:
            conditions = others
    return conditions


def tightened(conditions: list[Condition], columns: list[Array], event: Array) -> list[Condition]:
    """Move each cut past events just inside it, which a tree on fewer rows did not see."""
    strip = EDGE_ROWS * (len(event) // SUBSET_ROWS)
    for number, edge in enumerate(conditions if strip else ()):
        rows = np.flatnonzero(inside(conditions, columns))
        if edge.level != NUMERIC or len(rows) <= strip:
            continue
        sign = 1 if edge.holds else -1
        depths = np.nan_to_num(sign * columns[edge.column][rows].astype(float), nan=np.inf)
        strays = event[rows] & (depths < np.partition(depths, strip)[strip])
        if strays.any():
            last = depths[strays].max()
            following = depths[depths > last].min()
            if np.isfinite(following):
                moved = replace(edge, cut=float(sign * (last + following) / 2))
                conditions = [*conditions[:number], moved, *conditions[number + 1 :]]
    return conditions


def single_levels(design: Design, columns: list[Array], event: Array) -> list[list[Condition]]:
    """List levels with few events, and both sides of each flag. A tree may pass a small one by."""
    found = []
    for number, (encoding, values) in enumerate(zip(design.covariates, columns, strict=True)):
        if encoding.levels:
            events = np.bincount(values.astype(np.intp), event)
            expected = np.bincount(values.astype(np.intp)) * event.mean()
            levels = np.flatnonzero((events <= MOST_STRAYS) & (expected >= LEVEL_EVIDENCE))
            found += [[Condition(number, int(level))] for level in levels]
        elif encoding.kind == FLAG and not encoding.has_blanks:
            cut = float(values.min() + values.max()) / 2
            found += [[Condition(number, NUMERIC, cut, holds)] for holds in (True, False)]
    return found


def search(design: Design, value: float, event: Array) -> list[Violation]:
    if not design.covariates:
        return []
    columns, levels = covariate_columns(design), design.sample.levels
    nodes = grow_rules(columns, levels, range(len(columns)), event, LEAVES)
    scarce = (node for node in nodes[1:] if node.mean * STRAY_COST < 1)
    candidates = [(c, LEVEL_EVIDENCE) for c in single_levels(design, columns, event)]
    regions = (tightened(node.conditions, columns, event) for node in scarce)
    candidates += [(widest(region, columns, event), SEARCH_EVIDENCE) for region in regions]
    violations: list[Violation] = []
    alike = design_effect(event - event.mean(), design.sample.clusters)
    covered = np.zeros(len(event), bool)
    for conditions, least in candidates:
        if is_violation(conditions, columns, event, least * alike):
            rows = inside(conditions, columns)
            if (rows & ~covered).sum() * event.mean() >= LEVEL_EVIDENCE:
                violations.append(
                    Violation(value, conditions, rows, describe_region(design, conditions))
                )
                covered |= rows
    return violations


def find_violations(design: Design) -> list[Violation]:
    treatment = design.assignment.values
    if design.sample.arms:
        # An effect on the treated asks nothing of rows that could not have been.
        arms = 1 if design.traits.positivity is Positivity.BASELINE else design.sample.arms
        events = {float(arm): treatment == arm for arm in range(arms)}
    else:
        doses, counts = np.unique(treatment, return_counts=True)
        common = np.argsort(-counts, kind="stable")[:STUCK_DOSES]
        common = common[counts[common] >= STUCK_SHARE * len(treatment)]
        events = {float(dose): treatment != dose for dose in doses[common]}
    return [
        violation for value, event in events.items() for violation in search(design, value, event)
    ]


def what_is_absent(design: Design, violation: Violation) -> str:
    schema, arms = design.schema, design.assignment.arms
    if not arms:
        return f"{quote(schema.treatment)} is always {violation.value:g}"
    strays = np.any(design.assignment.values[violation.rows] == violation.value)
    rows = f"rows of arm {quote(arms[int(violation.value)])}"
    if design.assignment.name != schema.treatment:
        rows += f" of {quote(design.assignment.name)}"
    elif len(arms) == 2:
        rows = "treated rows" if violation.value else "untreated rows"
    return f"{'almost ' * int(strays)}no {rows}"


def union(violations: list[Violation]) -> Array:
    return np.any([violation.rows for violation in violations], axis=0)


def describe_violations(design: Design, violations: list[Violation]) -> str:
    """Say in words where one arm or dose is absent."""
    places = [f"where {violation.place}" for violation in violations]
    rows = union(violations)
    return (
        f"{what_is_absent(design, violations[0])} {listing(places, 4, quoted=False)} "
        f"({counted(int(rows.sum()), 'row')}, {rows.mean():.0%})"
    )


def columns_named(design: Design, conditions: list[Condition]) -> list[str]:
    return list(dict.fromkeys(design.covariates[each.column].name for each in conditions))


def report_violations(design: Design, violations: list[Violation], findings: Findings) -> None:
    serious = []
    for value in dict.fromkeys(violation.value for violation in violations):
        of_value = [violation for violation in violations if violation.value == value]
        share = union(of_value).mean()
        among_targets = any(violation.is_of_targets(len(design.targets)) for violation in of_value)
        # Trials often add or close an arm midway, and that leaves the other arms sound.
        one_of_several = design.sample.arms > 2 and value > 0 and share < 0.5
        if one_of_several or (share < SLIGHT_SHARE and not among_targets):
            findings.notice(
                "thin_overlap",
                f"Overlap: {describe_violations(design, of_value)}. "
                "That effect is extrapolated there.",
            )
        else:
            serious.append(of_value)
    if not serious:
        return
    places = "; ".join(describe_violations(design, group) for group in serious)
    fault = f"Poor overlap (a positivity violation): {places}."
    named = columns_named(design, [c for group in serious for v in group for c in v.conditions])
    report_overlap(design, fault, union([v for group in serious for v in group]), named, findings)


def report_overlap(
    design: Design, fault: str, lacking: Array, columns: list[str], findings: Findings
) -> None:
    """Report poor overlap, which is repaired if enough rows are left to give an answer for."""
    advice = f" {ADVICE}" * bool(columns)
    if lacking.mean() > NEARLY_ALL or np.sum(~lacking) < LEAST_COMPARED:
        message = f"{fault} Hardly any of {len(lacking):,} rows could have had another treatment."
        findings.report("no_overlap", message + advice, *columns)
    else:
        findings.repair("poor_overlap", design.allowed, fault, LED_WITH + advice, *columns)
