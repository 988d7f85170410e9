"""Trees and formulas as SQL expressions."""

import math
import re
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, replace

from drrf_cli.columns.schema import Encoding
from drrf_cli.export.columns import KINDS, Category, Column, Day, Flag, Score
from drrf_cli.export.dialects import Dialect, added, literal
from drrf_cli.export.formula import Among, AtMost, Branch, Formula, Line, Tree, lookup, region_tree
from drrf_cli.model.model import Model
from drrf_cli.overlap.regions import Condition

# Of CASE within CASE. SQLite before 3.45 has a parser stack of 100, of which each takes up to 6.
# The longest test, the sums and a view around the query take the rest.
MOST_NESTING = 5
TERMS_IN_A_SUM = 40  # SQLite and DuckDB allow an expression a depth of 1,000.


@dataclass(frozen=True)
class Path:
    """A path holds what the tests above a node have shown."""

    known: frozenset[int] = frozenset()  # The targets that are not blank.
    levels: dict[int, frozenset[int]] = field(default_factory=dict)  # Those still possible.
    nesting: int = 0


class Writer:
    def __init__(self, targets: list[Encoding], dialect: Dialect, terse: bool = False) -> None:
        """A `terse` writer writes only whole formulas, whose first lines name each column in
        full."""
        self.dialect = dialect
        self.columns = [KINDS[target.kind](target, dialect, terse) for target in targets]
        self.score_columns: list[Column] = []
        self.prefix = ""
        # Where the effect is NULL, and where it is unless the formula averages over levels.
        self.unanswered: list[list[Condition]] = []
        self.new_levels: list[list[Condition]] = []

    def for_effect(self, model: Model, contrast: int, prefix: str) -> "Writer":
        """Return a writer for one contrast, whose scores and their inputs start with the prefix."""
        writer, count = copy(self), len(getattr(model.effects[contrast], "directions", None) or ())
        writer.prefix, writer.score_columns = prefix, [Score(f"{prefix}s{k}") for k in range(count)]
        writer.unanswered = [r.conditions for r in model.unanswered() if r.contrast == contrast]
        levels = [target.levels for target in model.schema.targets]
        writer.new_levels = [[Condition(i, levels[i] - 1)] for i in model.averaged_targets]
        return writer

    def column(self, target: int) -> Column:
        further = target - len(self.columns)
        return self.columns[target] if further < 0 else self.score_columns[further]

    def layers(self, formula: Formula) -> list[dict[str, str]]:
        """Name the cells that must be worked out before a formula: its inputs, then its scores."""
        if not (scores := formula.scores):
            return []
        inputs = {
            f"{self.prefix}x{j}": f"CAST({self.tree(tree)} AS {self.dialect.real_type})"
            for j, tree in enumerate(scores.inputs)
        }
        sums = (
            " +".join(f"{name}*{literal(w)}" for name, w in zip(inputs, weights, strict=True) if w)
            for weights in scores.weights.tolist()
        )
        return [inputs, {c.short: s or "0" for c, s in zip(self.score_columns, sums, strict=True)}]

    def reading(self, target: int) -> str | None:
        """Write a target's code, for a subquery to work out once. A number needs none."""
        column = self.columns[target]
        if isinstance(column, Category):
            codes = range(column.encoding.levels)
            tests = [Among(target, frozenset([code])) for code in codes]
            return self.tree(lookup(tests, [*map(str, codes)]))
        if isinstance(column, Flag):
            known = Branch(AtMost(target, 0.5), "0", "1")
            return self.tree(Branch(AtMost(target, math.inf), known, "-1"))
        return column.key if isinstance(column, Day) else None

    def sides(self, tree: Branch, path: Path) -> tuple[str | None, Tree, Path, Tree, Path]:
        """Return a test, the side that it leads to, and the other side, each with its path."""
        test, column = tree.test, self.column(tree.test.target)
        if isinstance(test, Among):
            assert isinstance(column, Category)
            count = column.encoding.levels
            possible = path.levels.get(test.target, frozenset(range(count)))
            both = [(possible & test.codes, tree.passed), (possible - test.codes, tree.failed)]
            (codes, first), (rest, other) = both[::-1] if count - 1 in both[0][0] else both
            narrow = [replace(path, levels=path.levels | {test.target: c}) for c in (codes, rest)]
            return column.among(codes), first, narrow[0], other, narrow[1]
        is_known = test.target in path.known
        above = test.passes_blanks and not is_known
        first, other = (tree.failed, tree.passed) if above else (tree.passed, tree.failed)
        known = replace(path, known=path.known | {test.target})
        return column.compared(test.cut, above, is_known), first, known, other, path

    def clauses(self, tree: Tree, path: Path, tests: list[str]) -> Iterator[str]:
        """Yield a CASE's clauses. Past the limit of nesting, tests are joined to those above."""
        while isinstance(tree, Branch):
            test, first, inside, tree, path = self.sides(tree, path)
            if test and path.nesting < MOST_NESTING:
                value = self.tree(first, replace(inside, nesting=path.nesting + 1))
                yield f"WHEN {test} THEN {value}"
            elif test:
                yield from self.clauses(first, inside, [*tests, test])
        value = self.tree(tree, path)
        yield f"WHEN {' AND '.join(tests)} THEN {value}" if tests else f"ELSE {value}"

    def tree(self, tree: Tree, path: Path | None = None) -> str:
        if isinstance(tree, Line):
            cell = self.column(tree.target).short
            return f"({cell}{added(-tree.origin)})*{literal(tree.slope)} {added(tree.height)}"
        if not isinstance(tree, Branch):
            return tree if isinstance(tree, str) else leaf(tree)
        *whens, last = self.clauses(tree, path or Path(nesting=1), [])
        # Short lines, for the editors and consoles that a query is pasted into.
        space = "\n" if sum(map(len, whens)) > 500 else " "
        return f"CASE {space.join([*whens, last])} END" if whens else last.removeprefix("ELSE ")

    def formula(self, formula: Formula) -> str:
        """Write a formula. It is NULL where `predict` gives a blank, or where a cell cannot be
        read, as no guess is safe."""
        constant = sum(term for term in formula.terms if isinstance(term, float))
        trees = [term for term in formula.terms if not isinstance(term, float)]
        total = summed([literal(float(constant)), *map(self.tree, trees)])
        total = total if formula.unit == 1 else f"({total})*{literal(formula.unit)}"
        if formula.limit is not None:  # The engines share no LEAST or GREATEST.
            total = f"(ABS({total}{added(formula.limit)})\n-ABS({total}{added(-formula.limit)}))/2"
        layers = self.layers(formula)
        if layers and not self.dialect.leave_out:  # Or else the query's source works them out.
            bind = self.in_lambdas if self.dialect.has_lambdas else self.in_subqueries
            total = bind(total, *layers)
        regions = self.unanswered + self.new_levels * (not formula.averages_levels)
        tests = [f"{self.tree(region_tree(conditions))}=1" for conditions in regions]
        text = "".join([total, *map(aliased, layers), *tests])
        used = (c for c in self.columns if (c.code or c.name) in text)
        tests = [test for column in used if (test := column.unreadable())] + tests
        whens = "".join(f"WHEN {test} THEN NULL\n" for test in tests)
        total = f"CASE\n{whens}ELSE {total} END" if tests else total
        return f"CAST({total} AS {self.dialect.real_type})"

    def in_subqueries(self, total: str, inputs: dict[str, str], scores: dict[str, str]) -> str:
        alone, name = self.dialect.alone, self.prefix
        source = f"(SELECT {aliased(inputs)}{alone})"
        source = f"(SELECT {aliased(scores)}\nFROM {source} AS {name}x{alone})"
        return f"(SELECT {total}\nFROM {source} AS {name}s)"

    def in_lambdas(self, total: str, inputs: dict[str, str], scores: dict[str, str]) -> str:
        """Bind cells in lambdas, since Spark would copy a subquery's to each place that names
        them."""
        for letter, cells in (("s", scores), ("x", inputs)):
            name = f"{self.prefix}{letter}"
            body = re.sub(rf"\b{name}(\d+)\b", rf"{name}[\1]", total)
            values = ",\n".join(cells.values())
            total = f"TRANSFORM(ARRAY(ARRAY({values})),\n{name} -> {body})[0]"
        return total


def aliased(cells: dict[str, str]) -> str:
    return ",\n".join(f"{value} AS {name}" for name, value in cells.items())


def leaf(value: float) -> str:
    """Write a leaf as a whole number if it is one, and no sum of such can pass 32 bits."""
    is_whole = value.is_integer() and abs(value) * TERMS_IN_A_SUM**2 < 2**31
    return str(int(value)) if is_whole else literal(value)


def summed(terms: list[str]) -> str:
    if len(terms) <= TERMS_IN_A_SUM:
        return "\n+ ".join(terms)
    starts = range(0, len(terms), TERMS_IN_A_SUM)
    return summed([f"({summed(terms[at : at + TERMS_IN_A_SUM])})" for at in starts])
