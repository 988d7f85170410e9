"""The effect of each arm against the baseline."""

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.design.schema import Schema
from drrf_cli.estimands.estimand import Estimand, Means, ScoredRows
from drrf_cli.estimands.scored import Moments, Scored
from drrf_cli.estimator.moments import Moment


def contrast(arm: int) -> Moment:
    return lambda g, treatment: g(arm) - g(0)


def on_treated(arm: int) -> Moment:
    """The same effect, counted only for the rows that got the arm."""
    return lambda g, treatment: (treatment == arm) * (g(arm) - g(0))


class Arms(Estimand):
    compares_arms = True

    def moments(self, design: Design) -> Moments:
        arms = range(1, design.sample.arms)
        return Moments([*map(contrast, arms)], [*map(on_treated, arms)])

    def baseline(self, scored: Scored) -> Array:
        untreated = scored.design.sample.treatment[scored.scores.index] == 0
        return scored.untreated_fit() - untreated * scored.scores.representer * scored.residual

    def title(self, schema: Schema, contrast: int) -> str:
        baseline, arm = schema.arms[0], schema.arms[contrast + 1]
        return f"Effect of {schema.treatment} = {arm}, against {baseline}, on {schema.outcome}"

    def description(self, schema: Schema) -> str:
        return f"{', '.join(schema.arms[1:])} against the baseline {schema.arms[0]}"

    def averages(self, rows: ScoredRows, contrast: int) -> Means:
        treated = rows.treatment == contrast + 1
        correction = rows.treated_representer[contrast] * rows.residual[contrast]
        on_the_treated = (treated * rows.plug_in[contrast] + correction, treated)
        return super().averages(rows, contrast) | {"att": on_the_treated}
