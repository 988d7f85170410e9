"""A fit's answer and its facts, as `fit` prints them and as a notebook shows them."""

import math
import unicodedata
from html import escape

from drrf_cli.analysis.groups import clear_difference
from drrf_cli.analysis.summary import arm_means
from drrf_cli.columns.schema import Encoding
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE, EFFECT, where_compared
from drrf_cli.model.model import Model
from drrf_cli.specification import allowed_by, as_list
from drrf_cli.wording import listing, p_clause, p_value, percent, printable, rounded

OF_THE_STUDY = ("panel", "bandwidth", "shards")  # The choices of a fit that any reader needs.

LEVEL = 0.95
TEXT_COLUMNS = ("outcome", "arm")
COMPARED = "rows compared"
DIGITS = 2  # Significant ones of a standard error. Its estimate ends at the same place.


def target_role(target: Encoding) -> str:
    kind = f"{len(target.labels) + len(target.rare):,} levels" if target.levels else target.kind
    return f"{target.name} ({kind}{', with blanks' * target.has_blanks})"


def question_facts(model: Model) -> list[tuple[str, str]]:
    """List the role of each column, the contrast, and the rows used."""
    schema, record, training = model.schema, model.record, model.training
    spec, rows = record.specification, f"{record.rows_used:,}"
    if len(training) < record.rows_used and not schema.counts:
        rows += f", of which {len(training):,} have scores"
    if schema.cluster and training.totals[0][EFFECT].sizes is None:  # Sums pool their clusters.
        rows += f", in {training.cluster_count:,} clusters"
    kind = f"{len(schema.arms)} arms" if schema.arms else "a dose"
    sizes = (f"{arm}: {count:,}" for arm, count in zip(schema.arms, schema.arm_rows, strict=False))
    rows += f" ({', '.join(sizes)})" * bool(schema.arm_rows)
    roles = [role for role in model.estimand.roles if role not in ("outcome", "cluster")]
    facts = {
        "outcome": schema.outcome,
        "treatment": f"{schema.treatment} ({kind}{', randomised' * schema.is_experiment})",
        "contrast": model.estimand.description(schema),
        "targets": listing(map(target_role, schema.targets), 40, quoted=False),
        "controls": listing(schema.controls, 40, quoted=False) or "none",
        **{role: model.estimand.options.get(role) for role in roles},
        "propensity": schema.propensity,
        "counts": schema.counts,
        "cluster": schema.cluster,
        "weights": schema.weights,
        "where": listing(as_list(spec.where), quoted=False),
        "allowed": ", ".join(as_list(spec.allow)),
        "rows read": record.choices.get("rows read"),
        "rows used": rows,
        **{name: record.choices.get(name) for name in OF_THE_STUDY},
        "method": f"{spec.method}, seed {record.seed}",
    }
    return [(name, value) for name, value in facts.items() if value]


def learner_facts(model: Model) -> list[tuple[str, str]]:
    """List what the fit chose, which only a statistician needs."""
    shown_elsewhere = ("rows read", *OF_THE_STUDY)
    return [fact for fact in model.record.choices.items() if fact[0] not in shown_elsewhere]


def to_precision(value: float, error: float, signed: bool = False) -> str:
    if not (math.isfinite(value) and 1e-9 < error < 1e12):
        return rounded(value) if math.isfinite(value) else ""
    places = DIGITS - 1 - math.floor(math.log10(error))
    return f"{round(value, places):{'+' * signed}z,.{max(places, 0)}f}"


def interval_cell(line: Line) -> str:
    if math.isinf(line.ci_lower):
        return "any value"
    limits = [to_precision(limit, line.std_error) for limit in (line.ci_lower, line.ci_upper)]
    return " to ".join(limits) if all(limits) else ""


def leads_with_compared(model: Model, contrast: int) -> bool:
    """Tell whether the answer is the average where the arms can be compared, not over everyone."""
    is_repaired = "poor_overlap" not in allowed_by(model.record.specification)
    return is_repaired and model.training.totals[contrast][ATE].is_partial


def effect_cells(model: Model, contrast: int) -> dict[str, str]:
    schema, scores, share = model.schema, model.training.totals[contrast], ""
    if leads_with_compared(model, contrast):
        scores, share = where_compared(scores), percent(scores[ATE].measured_share)
    lines = model.estimand.lines(scores, LEVEL)
    average, error = lines[0], lines[0].std_error
    lift, plain = (
        next((line for line in lines if line.term == term), Line("", ""))
        for term in ("lift", "unadjusted")
    )
    means = [to_precision(mean.value, error) for mean in arm_means(scores) or ()] or ["", ""]
    has_arms = schema.contrasts == schema.arms[1:]
    lifts = [f"{value:+z.1%}" for value in (lift.estimate, lift.ci_lower, lift.ci_upper)]
    return {
        "outcome": schema.outcome,
        "arm": schema.contrasts[contrast] if has_arms else "",
        COMPARED: share,
        "baseline mean" if has_arms else "mean": means[0],
        "arm's mean": means[1] if has_arms else "",
        "effect": to_precision(average.estimate, error, signed=True),
        f"{LEVEL:.0%} interval": interval_cell(average),
        "unadjusted": to_precision(plain.estimate, error, signed=True),
        "lift": "" if math.isnan(lift.estimate) else lifts[0],
        "its interval": "" if math.isnan(lift.ci_lower) else " to ".join(lifts[1:]),
        "p": p_value(average.p_value),
    }


def readout_table(models: list[Model]) -> tuple[list[str], list[list[str]]]:
    """Return the header, and a row for each outcome and arm, without the columns that are blank."""
    rows = [effect_cells(model, c) for model in models for c in range(len(model.effects))]
    header = [name for name in rows[0] if any(row[name] for row in rows)]
    return header, [[row[name] for name in header] for row in rows]


def readout_title(models: list[Model]) -> str:
    schema, estimand = models[0].schema, models[0].estimand
    what, whom = estimand.description(schema), estimand.population(schema)
    title = f"{schema.treatment}: {what}"
    title += f", over {whom}" * (whom != "everyone" and whom not in what)
    is_partial = any(leads_with_compared(m, c) for m in models for c in range(len(m.effects)))
    return title + ", only where the arms can be compared (overlap)" * is_partial


def readout_remarks(models: list[Model]) -> list[str]:
    """Say for whom the effect differs, where that is clear."""
    remarks, count = [], len(models) * len(models[0].effects)
    for model in models:
        for contrast, arm in enumerate(model.schema.contrasts):
            if gap := clear_difference(model, contrast, count):
                groups = (gap.low, gap.high)
                ends = (
                    f"{to_precision(g.estimate, g.std_error, True)} where {g.term}" for g in groups
                )
                whose = f" of {arm}" * (len(model.effects) > 1)
                remarks.append(
                    f"For whom: the effect{whose} on {model.schema.outcome} is "
                    f"{', and '.join(ends)}{p_clause(gap.p_value)}."
                )
    if count > 1:
        remarks.append(
            "Each interval holds by itself. `drrf summary` has ones that hold all at once."
        )
    return remarks


def width(text: str) -> int:
    """Count the cells of a terminal that the text takes."""
    return sum(
        1 + (unicodedata.east_asian_width(c) in "WF") - bool(unicodedata.combining(c)) for c in text
    )


def aligned(header: list[str], rows: list[list[str]]) -> list[str]:
    table = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(width, column)) for column in zip(*table, strict=True)]

    def padded(cell: str, name: str, room: int) -> str:
        space = " " * (room - width(cell))
        return cell + space if name in TEXT_COLUMNS else space + cell

    return ["  ".join(map(padded, row, header, widths)).rstrip() for row in table]


def readout_lines(models: list[Model], destination: str) -> list[str]:
    """Return the lines that `fit` prints: the answer, and then the question."""
    facts = dict(question_facts(models[0])) | {"model": destination}
    facts["outcome"] = ", ".join(model.schema.outcome for model in models)
    del facts["contrast"]
    return [
        readout_title(models),
        *(f"  {line}" for line in aligned(*readout_table(models))),
        *readout_remarks(models),
        "",
        *(f"{name:>17}  {value}" for name, value in facts.items()),
    ]


def readout_html(models: list[Model], warnings: list[str]) -> str:
    def tags(name: str, texts: list[str]) -> str:
        return "".join(f"<{name}>{escape(printable(text))}</{name}>" for text in texts)

    header, rows = readout_table(models)
    body = "".join(f"<tr>{tags('td', row)}</tr>" for row in rows)
    caption = tags("caption", [readout_title(models)])
    remarks = [*readout_remarks(models), *(f"Warning: {warning}" for warning in warnings)]
    return (
        # The classes keep a notebook from reading users' dollar signs as mathematics.
        f'<div class="tex2jax_ignore mathjax_ignore"><table>{caption}'
        f"<thead><tr>{tags('th', header)}</tr></thead><tbody>{body}</tbody></table>"
        f"{tags('p', remarks)}</div>"
    )
