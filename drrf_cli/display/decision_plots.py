"""Pictures of a policy's gain, of an evaluation, and of sensitivity to a hidden confounder."""

import textwrap
from typing import Any

import numpy as np

from drrf_cli.analysis.evaluation import Evaluation
from drrf_cli.analysis.heterogeneity import CURVE_SHARES
from drrf_cli.analysis.policy.policy import Policy
from drrf_cli.analysis.policy.valuation import Valuation
from drrf_cli.analysis.sensitivity import Sensitivity, strength
from drrf_cli.columns.schema import Schema
from drrf_cli.display.policy_wording import arm_name
from drrf_cli.drawing import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    as_band,
    draw_band,
    draw_zero,
    headed_rows,
    render,
    set_heading,
    short,
    styled_figure,
)
from drrf_cli.inference.estimate import Line
from drrf_cli.model.model import Model
from drrf_cli.wording import percent, rounded

MOST_BENCHMARKS = 8  # Labelled points. More would cover each other.


def draw_gain(axes: Any, policy: Policy, valued: Valuation, level: float) -> None:
    curve = policy.held_out.gain_curve(policy.prices, level)
    scale = 100 if curve.prices.counts_rows else 1
    budgets, is_net = scale * curve.budgets, any(policy.objective.costs)
    draw_band(axes, budgets, as_band(curve.targeted), np.arange(len(budgets)), BLUE, "targeted")
    axes.plot(budgets, curve.untargeted, color=GREY, linestyle="--", label=" at random")
    spent = 1 - valued.shares[0] if curve.prices.counts_rows else valued.spent
    label = " the rule" if valued.leaves else " the policy"
    axes.plot(scale * spent, valued.policy.estimate, "o", color=ORANGE, label=label)
    axes.legend(fontsize=11, labelspacing=0.3)
    axes.locator_params(nbins=6)
    axes.set(
        xlabel="budget: rows treated (%)" if scale == 100 else "budget: mean cost per row",
        ylabel=f"held-out {'net ' * is_net}gain per row",
    )


def draw_leaves(axes: Any, schema: Schema, valued: Valuation) -> None:
    for place, leaf in enumerate(valued.leaves):
        colour = COLOURS[(leaf.arm - 1) % len(COLOURS)] if leaf.arm else GREY
        axes.barh(place + 0.3, leaf.share, 0.22, color=colour, alpha=0.8)
        condition = textwrap.fill(short(leaf.condition, 130), 66)
        axes.text(0, place + 0.14, condition, size=11, va="bottom")
        given = f" {short(arm_name(schema, leaf.arm), 40)} ({percent(leaf.share)})"
        axes.text(leaf.share, place + 0.3, given, size=11, va="center", color=colour, weight="bold")
    doubt = "" if valued.gain_is_clear else ", whose gain is not clear"
    axes.set(xlim=(0, 1.5), ylim=(max(4, len(valued.leaves)) - 0.4, -0.4), title=f"The rule{doubt}")
    axes.axis("off")


def plot_policy(policy: Policy, valued: Valuation, level: float, kind: str) -> bytes:
    schema, has_rule = policy.model.schema, bool(valued.leaves)
    with styled_figure(12.8 if has_rule else 8, max(4.8, 0.85 * len(valued.leaves))) as figure:
        aim = "lower" if np.all(policy.prices.worth < 0) else "raise"
        set_heading(figure, f"Whom to give {schema.treatment}, to {aim} {schema.outcome}")
        panels = figure.subplots(1, 1 + has_rule, squeeze=False)[0]
        draw_gain(panels[0], policy, valued, level)
        cost = "before" if policy.objective.value is None else "net of"
        panels[0].set_title(f"Gain {cost} cost, with its {level * 100:g}% interval")
        if has_rule:
            draw_leaves(panels[1], schema, valued)
        return render(figure, kind)


def draw_targeting(axes: Any, lines: list[Line]) -> None:
    points = [line for line in lines if line.section == "targeting_curve"]
    draw_band(axes, 100 * np.array(CURVE_SHARES), as_band(points), np.arange(len(points)), BLUE)
    draw_zero(axes)
    axes.set(xlabel="top of the ranking (% of rows)", ylabel="effect above the average")


def draw_calibration(axes: Any, evaluation: Evaluation) -> None:
    band, centre = as_band(evaluation.groups), evaluation.mean_prediction.estimate
    axes.vlines(evaluation.predicted, band.lower, band.upper, BLUE, linewidth=6, alpha=0.3)
    axes.plot(evaluation.predicted, band.effect, "o", color=BLUE, label="fifths of the new rows")
    axes.axline((centre, centre), slope=1, color=GREY, linestyle="--", label="as predicted")
    axes.legend(loc="upper left")
    axes.locator_params(nbins=6)
    axes.set(xlabel="predicted effect", ylabel="effect found")


def plot_evaluation(model: Model, results: list[Evaluation], level: float, kind: str) -> bytes:
    with styled_figure(11, 4.8 * len(results)) as figure:
        rows = headed_rows(figure, [model.title(result.contrast) for result in results])
        for evaluation, row in zip(results, rows, strict=True):
            left, right = row.subplots(1, 2)
            draw_calibration(left, evaluation)
            draw_targeting(right, evaluation.targeting)
            left.set_title(f"Calibration, with {level * 100:g}% intervals")
            right.set_title("Targeting by the model's predictions")
        return render(figure, kind)


def draw_contours(axes: Any, result: Sensitivity) -> None:
    """Draw the bound that lies toward zero, over the two partial R²."""
    overall = result.overall
    points = [("assumed", result.treatment_share, result.outcome_share)]
    points += [(f"as {b.name}", b.treatment_share, b.outcome_share) for b in result.benchmarks]
    points = points[: 1 + MOST_BENCHMARKS]
    furthest = max(2 * np.nan_to_num(overall.robustness), *(1.3 * max(p[1:]) for p in points), 0.02)
    shares = np.linspace(0, 1, 200) ** 2 * min(furthest, 0.99)  # Contours bend most near zero.
    effect, strengths = overall.exposure.effect.value, strength(shares[:, None], shares)
    bound = effect - np.copysign(overall.exposure.scale, effect) * strengths
    if np.ptp(bound) > 0:
        grid = (100 * shares, 100 * shares)
        lines = axes.contour(*grid, bound, 7, colors=GREY, linewidths=0.8, linestyles="solid")
        axes.clabel(lines, lines.levels[lines.levels != 0], fmt=rounded, fontsize=10)
        for share, style, label in (
            (overall.robustness, "solid", "reaches zero"),
            (overall.interval_robustness, "dashed", "sign in doubt"),
        ):
            if 0 < share < shares[-1]:
                at = [strength(share, share)]
                axes.contour(*grid, strengths, at, colors=ORANGE, linewidths=2, linestyles=style)
                axes.plot([], [], color=ORANGE, linewidth=2, linestyle=style, label=label)
                axes.legend(loc="upper right", fontsize=11, frameon=True, framealpha=1)
    for name, *place in points:
        spot, label = 100 * np.array(place), short(name, 24)
        axes.plot(*spot, "D", color=BLUE, clip_on=False, zorder=3)
        axes.annotate(label, spot, (6, 4), textcoords="offset points", color=BLUE, size=11)
    axes.grid(False)
    axes.set(
        xlabel="treatment explained (%)",
        ylabel="outcome explained (%)",
        title=f"The {'least' if effect >= 0 else 'most'} that the effect could be",
    )


def plot_sensitivity(model: Model, results: list[Sensitivity], kind: str) -> bytes:
    with styled_figure(8, 6 * len(results)) as figure:
        titles = [*map(model.title, range(len(results)))]
        for contrast, row in enumerate(headed_rows(figure, titles)):
            draw_contours(row.subplots(), results[contrast])
        return render(figure, kind)
