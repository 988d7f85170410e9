"""One HTML page that needs no network. Every piece of text passes through `tag`'s escaping."""

import base64
from html import escape
from importlib.resources import files

import numpy as np

from drrf_cli.analysis.groups import group_lines
from drrf_cli.analysis.inference import Line
from drrf_cli.analysis.summary import summarise
from drrf_cli.display import plots
from drrf_cli.display.briefing import Section, brief
from drrf_cli.display.wording import contrast_title, number, question_facts
from drrf_cli.findings import Findings, printable
from drrf_cli.model.model import Model
from drrf_cli.model.results import mean_abs_shap

LEVEL = 0.95
PLOTTED_ROWS = 2000
GROUPED_TARGETS = 3
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
ASSUMPTIONS = (
    "These are causal effects only if the targets and controls include everything that drives "
    "both the treatment and the outcome, and none of them is changed by the treatment. The data "
    "cannot check that."
)


def tag(name: str, text: str, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{name}{attribute}>{escape(printable(text))}</{name}>"


def table(header: list[str], rows: list[list[str]], css_class: str = "") -> str:
    lines = ["".join(tag("th", cell) for cell in header)] if header else []
    lines += ["".join(tag("td", cell) for cell in row) for row in rows]
    body = "".join(f"<tr>{line}</tr>\n" for line in lines)
    return f'<div class="scroll"><table class="{css_class}">{body}</table></div>'


def image(svg: bytes, description: str) -> str:
    encoded = base64.b64encode(svg).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{encoded}">'


def section_html(section: Section, picture: str) -> str:
    notes = (tag("p", note) for note in section.notes)
    return "\n".join(
        [tag("h3", section.title), picture, table(section.header, section.rows), *notes]
    )


def contrast_html(model: Model, contrast: int, lines: list[Line]) -> list[str]:
    schema, training = model.schema, model.training
    targets = training.targets[:, :: 1 + len(training.rows) // PLOTTED_ROWS]
    importance = mean_abs_shap(model, [model.explain(targets)])[:, contrast]
    leading = np.argsort(-importance, kind="stable")
    for target in leading[:GROUPED_TARGETS]:
        groups = group_lines(model, target, training.score[contrast], LEVEL, Findings())
        lines = lines + (groups if len(groups) <= plots.MOST_GROUPS else [])

    pictures = {}
    if grouped := [line for line in lines if line.section == "group"]:
        pictures["By group"] = image(plots.plot_groups(grouped), "The effect in each group")
    if curve := [line for line in lines if line.section == "targeting_curve"]:
        pictures["Does the effect vary?"] = image(
            plots.plot_targeting(curve), "The gain from targeting"
        )
    average, *sections = (section_html(s, pictures.get(s.title, "")) for s in brief(lines, LEVEL))
    critical, only = model.pointwise_critical(LEVEL), range(contrast, contrast + 1)
    effects = plots.plot_effects(
        model, targets, critical, "95% interval", "svg", len(targets) > 1, only
    )
    drivers = [
        [schema.target_names[t], number(importance[t])] for t in leading[: plots.MOST_DRIVERS]
    ]
    ate = lines[0]
    return [
        tag("h2", contrast_title(schema, contrast)),
        tag(
            "p",
            f"On average the effect is {number(ate.estimate)}, with a 95% interval from "
            f"{number(ate.ci_lower)} to {number(ate.ci_upper)}.",
            "lead",
        ),
        average,
        tag("h3", "For whom it works"),
        image(effects, "The effect across the training rows"),
        section_html(
            Section("Drivers of the effect", ["", "mean absolute SHAP value"], drivers), ""
        ),
        *sections,
    ]


def build_report(model: Model, findings: Findings, jobs: int | None) -> str:
    schema, record = model.schema, model.record
    summary = summarise(model, None, LEVEL, findings, jobs)
    title = f"How {schema.treatment} affects {schema.outcome}"
    parts = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        tag("title", title),
        f"<style>\n{files(__package__).joinpath('report.css').read_text()}</style>\n</head>\n<body>",
        tag("h1", title),
        *(tag("p", f"Warning: {message}", "warning") for message in findings.warnings),
        tag("p", ASSUMPTIONS, "aside"),
    ]
    for contrast, lines in enumerate(summary):
        parts += contrast_html(model, contrast, lines)
    parts += [
        tag("h2", "The question, and how it was answered"),
        table([], [list(fact) for fact in question_facts(model)], "facts"),
        *(tag("p", notice, "aside") for notice in record.notices),
        tag("p", f"Fitted by drrf {record.version}.", "aside"),
        "</body>\n</html>\n",
    ]
    return "\n".join(parts)
