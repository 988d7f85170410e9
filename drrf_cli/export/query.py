"""One SELECT that gives a table's rows their effects, and perhaps their arms."""

import textwrap
from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli import __version__
from drrf_cli.columns.schema import Encoding
from drrf_cli.effect.curve import ConstantEffect
from drrf_cli.export.columns import ROW
from drrf_cli.export.dialects import find_dialect
from drrf_cli.export.exact import Parts
from drrf_cli.export.expressions import Writer, aliased
from drrf_cli.export.formula import Formula
from drrf_cli.export.smaller import LikelyRows, likely_rows, root_mean_square, smaller
from drrf_cli.files.sheet import fold
from drrf_cli.findings import WARNING, Findings, InputError
from drrf_cli.inference.training import NO_SCORES
from drrf_cli.model.model import Model
from drrf_cli.model.results import labels_of
from drrf_cli.specification import as_list
from drrf_cli.wording import printable, quote

if TYPE_CHECKING:
    from drrf_cli.analysis.policy.policy import Policy
    from drrf_cli.export.assignment import Assignment

MOST_BYTES = 256_000  # What a BigQuery view holds.
SPARE_BYTES = 1500  # For the comment at the top, and a CREATE VIEW before it.
LARGEST_GAP = 1  # Of the mean standard error. Past it, the query adds more error than the data.
LEAST_GAIN_KEPT = 0.95
FAINT_GAIN = 0.05  # Of the mean standard error. The share that is kept of less is noise.


def fit_remarks(models: list[Model]) -> list[str]:
    """Name the fit's doubts by their codes, since a message may quote a row."""
    warned = dict.fromkeys(f.code for m in models for f in m.record.findings if f.level == WARNING)
    allowed = as_list(models[0].record.specification.allow)
    parts = (("warned of", warned), ("was given --allow", allowed))
    return [f"The fit {verb} {', '.join(codes)}." for verb, codes in parts if codes]


class Query:
    def __init__(
        self, models: list[Model], findings: Findings, table: str | None, dialect: str | None
    ) -> None:
        self.models, self.findings = models, findings
        engine, table = find_dialect(dialect), "data" if table is None else table
        self.table, self.dialect = engine.table(table), engine.for_table(table)
        self.writer = Writer(models[0].schema.targets, self.dialect, terse=True)
        self.effects = [(model, effect) for model in models for effect in model.effects]
        self.taken = set(map(fold, models[0].schema.target_names))
        labels = zip(["effect"] * len(self.effects), *labels_of(models).values(), strict=True)
        self.names = [self.free_name("_".join(parts)) for parts in labels]
        self.assignment: Assignment | None = None
        self.remarks: list[str] = []
        self.source = self.table
        self.left_out: list[str] = []
        if self.dialect.leave_out:
            self.read_once()
        prefix = "drrf_"
        while any(name.startswith(prefix) for name in self.taken):
            prefix = f"d{prefix}"
        places = [(model, contrast) for model in models for contrast in range(len(model.effects))]
        self.writers = [self.writer.for_effect(*at, f"{prefix}{i}") for i, at in enumerate(places)]
        for column in self.writer.columns:
            self.note_spelling(column.encoding)

    def note_spelling(self, target: Encoding) -> None:
        if (read := self.dialect.column_name(target)) != target.name:
            message = f"The query reads {quote(target.name)} from the column {quote(read)}."
            self.findings.notice("renamed", message, target.name)

    def widened(self, source: str, cells: dict[str, str], name: str) -> str:
        """Add cells to a source. Under an aggregate, DuckDB would inline them at 20 times the
        cost."""
        rows = f"{self.dialect.once}(SELECT {ROW}.*,\n{aliased(cells)}\nFROM {source} AS {ROW})"
        return f"(WITH {name} AS {rows}\nSELECT * FROM {name})"

    def read_once(self) -> None:
        """Turn text into codes in a subquery, whose columns this dialect can leave out again."""
        readings = {i: self.writer.reading(i) for i in range(len(self.writer.columns))}
        names = {i: self.dialect.name(self.free_name(f"drrf_{i}")) for i in readings if readings[i]}
        codes = {name: readings[i] or "" for i, name in names.items()}
        if 0 < len(aliased(codes)) < MOST_BYTES / 2:
            self.source, self.left_out = self.widened(self.table, codes, "drrf_codes"), [*codes]
            for i, name in names.items():
                self.writer.columns[i].code = f"{ROW}.{name}"

    def free_name(self, wanted: str) -> str:
        name = self.dialect.legal(wanted)
        while fold(name) in self.taken:
            name += "_model"
        if name != wanted:
            why = "taken" if self.dialect.legal(wanted) == wanted else "no legal name there"
            self.findings.notice("renamed", f"{quote(wanted)} is {why}, so it is {quote(name)}.")
        self.taken.add(fold(name))
        return name

    def assign_by(self, policy: "Policy") -> None:
        from drrf_cli.export.assignment import Assignment, leaf_means

        model, contrasts = policy.model, range(len(policy.model.effects))
        writer = Writer(model.schema.targets, self.dialect)
        cells = [f"{ROW}.{self.dialect.name(self.names[contrast])}" for contrast in contrasts]
        if policy.rule:
            means = enumerate(leaf_means(policy, contrast) for contrast in contrasts)
            cells = [writer.for_effect(model, c, "").formula(formula) for c, formula in means]
        self.assignment = Assignment(policy, writer, cells)

    @cached_property
    def assigned(self) -> str:
        if self.assignment is None:
            return ""
        return f"{self.assignment.sql()} AS {self.dialect.name(self.free_name('assigned'))}"

    def select(self, formulas: list[Formula]) -> str:
        source, left_out, columns = self.source, self.left_out, []
        for writer, formula, name in zip(self.writers, formulas, self.names, strict=True):
            columns.append(f"{writer.formula(formula)} AS {self.dialect.name(name)}")
            for cells in writer.layers(formula) if self.dialect.leave_out else []:
                source, left_out = self.widened(source, cells, min(cells)), [*left_out, *cells]
        star = f"{ROW}.*" + f" {self.dialect.leave_out} ({', '.join(left_out)})" * bool(left_out)
        scored = ",\n".join([f"SELECT {star}", *columns]) + f"\nFROM {source} AS {ROW}"
        if not self.assigned:
            return scored
        # Else SQLite and PostgreSQL would work out an effect anew at each mention.
        return (
            f"WITH drrf_effects AS {self.dialect.once}(\n{scored}\n)\n"
            f"SELECT {ROW}.*,\n  {self.assigned}\nFROM drrf_effects AS {ROW}"
        )

    def size(self, place: int, formula: Formula) -> int:
        """Count the bytes that a formula adds, as the effect at this place, to a query without
        it."""
        writer = self.writers[place]
        texts = [writer.formula(formula)]
        for cells in writer.layers(formula) if self.dialect.leave_out else []:
            texts += [self.widened("", cells, min(cells)), *(f"{name}, " for name in cells)]
        return len("".join(texts).encode()) - self.guard_sizes[place]

    @cached_property
    def guard_sizes(self) -> list[int]:
        """Count the bytes of the tests that give NULL, which any formula has."""
        return [len(writer.formula(Formula([])).encode()) for writer in self.writers]

    @cached_property
    def rows(self) -> LikelyRows:
        return likely_rows(self.models[0])

    @cached_property
    def answers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each effect at the judged rows, and its mean standard error there."""
        by_model = [m.intervals(self.rows.judged, np.ones(len(m.effects))) for m in self.models]
        effects, errors = (
            np.vstack([answer[k] for answer in by_model]) for k in ("effect", "std_error")
        )
        return effects, errors.mean(axis=1)

    def formulas(self, room: int) -> Iterator[tuple[int, Formula, bool]]:
        """Yield each effect's place and formula, and whether that is exact. The shortest come
        first, and leave the others what they do not need of an equal share."""
        parts, exact = {}, {}
        for i, (model, effect) in enumerate(self.effects):
            if isinstance(effect, ConstantEffect):
                candidates = [Formula([effect.base_value])]
            else:
                parts[i] = Parts(model, effect)
                candidates = list(parts[i].exact(room))
            sized = [(self.size(i, formula), formula) for formula in candidates]
            if model.averaged_targets:  # Only a table can answer for a new level.
                share = room // len(self.effects)
                sized = [(n, f) for n, f in sized if f.averages_levels and n <= share] or sized
            exact[i] = min(sized, key=lambda pair: pair[0], default=(room + 1, Formula([])))
        do_all_fit = sum(size for size, _ in exact.values()) <= room
        for done, i in enumerate(sorted(exact, key=lambda i: exact[i][0])):
            share, (size, formula) = room // (len(exact) - done), exact[i]
            is_exact = do_all_fit or size <= share or i not in parts
            if not is_exact and self.models[0].is_slim:
                raise InputError(f"The forest must be made smaller to fit in a query. {NO_SCORES}")
            if not is_exact:
                size_of = partial(self.size, i)
                formula = smaller(parts[i], self.rows, self.answers[1][i], size_of, share)
            room -= size if is_exact else self.size(i, formula)
            yield i, formula, is_exact

    def tell(self, message: str, is_close: bool) -> None:
        self.remarks.append(message)
        if is_close:
            self.findings.notice("sql_approximate", message)
        else:
            has_levels = any(target.levels for target in self.models[0].schema.targets)
            remedy = "Export one --outcome at a time" if self.models[1:] else "Fit on fewer targets"
            if has_levels and not self.dialect.leave_out:
                remedy += ", try your engine's own --dialect"
            self.findings.report("sql_inaccurate", f"{message} {remedy}, or run drrf on the rows.")

    def judge_effects(self, formulas: dict[int, Formula]) -> None:
        effects, errors = self.answers
        gaps = {i: root_mean_square(f(self.rows.judged) - effects[i]) for i, f in formulas.items()}
        worst = max(gaps, key=lambda i: gaps[i] / (errors[i] or 1))
        share = gaps[worst] / (errors[worst] or 1)
        self.tell(
            f"To fit in {MOST_BYTES:,} characters, the query holds a smaller model. On rows like "
            f"the training rows it differs from `drrf predict` by {gaps[worst]:.2g} (root mean "
            f"square), or {share:.2g} of the mean standard error"
            + (", in the column that differs most." if len(gaps) > 1 else "."),
            share < LARGEST_GAP,
        )

    def judge_policy(self, assignment: "Assignment", formulas: list[Formula]) -> None:
        """Say how much of the gain the SQL keeps, if the training rows hold values and costs."""
        policy, targets = assignment.policy, self.rows.judged
        try:
            worth = abs(policy.prices_at(targets).worth).mean()
        except InputError:
            return
        full, in_sql = assignment.gains(np.array([f(targets) for f in formulas]), targets)
        kept = 1 - (full - in_sql) / max(full, FAINT_GAIN * worth * self.answers[1][0], 1e-300)
        self.tell(
            f"Judged by the full model, `assigned` keeps {min(kept, 1):.1%} of what `drrf "
            "policy` gains over the best single arm.",
            kept >= LEAST_GAIN_KEPT,
        )

    def text(self) -> str:
        """Write the query. A rule needs no forest, so its query has `assigned` alone."""
        if self.assignment and self.assignment.policy.rule:
            body = f"SELECT {ROW}.*,\n  {self.assigned}\nFROM {self.table} AS {ROW}"
        else:
            body = self.with_effects()
        remarks = [f"Written by drrf {__version__}.", *self.remarks, *fit_remarks(self.models)]
        lines = textwrap.wrap(printable(" ".join(remarks).replace("`", "")), 96)
        return "".join(f"-- {line}\n" for line in lines) + f"{body}\n"

    def with_effects(self) -> str:
        room = MOST_BYTES - SPARE_BYTES - len(self.select([Formula([])] * len(self.names)).encode())
        chosen = sorted(self.formulas(room), key=lambda entry: entry[0])
        formulas = [formula for _, formula, _ in chosen]
        body = self.select(formulas)
        if len(body.encode()) > MOST_BYTES - SPARE_BYTES:
            raise InputError(
                f"With so many arms and outcomes, the query cannot fit in {MOST_BYTES:,} "
                "characters. Choose one --outcome, or run drrf on the rows."
            )
        if inexact := {i: formula for i, formula, is_exact in chosen if not is_exact}:
            self.judge_effects(inexact)
        assignment = self.assignment
        if assignment and (inexact or assignment.needs_price):
            self.judge_policy(assignment, formulas[: len(assignment.effects)])
        return body
