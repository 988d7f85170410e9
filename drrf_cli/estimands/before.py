"""Differences in differences: the effect, on the treated, on the change since an earlier time."""

from dataclasses import replace

import numpy as np

from drrf_cli.design.design import Design
from drrf_cli.design.schema import Schema
from drrf_cli.estimands.arms import Arms
from drrf_cli.estimands.estimand import UNCHECKED, Estimand
from drrf_cli.estimands.scored import Moments, Quotient, Scored, Scorer


class Before(Estimand):
    def moments(self, design: Design) -> Moments:
        return Arms().moments(design)

    def score(self, design: Design, scorer: Scorer) -> Scored:
        from drrf_cli.estimator.quotients import ratio_curves

        scored = scorer(design, self.moments)
        scores, sample = scored.scores, design.sample
        treated = 1.0 * (sample.treatment == np.arange(1, sample.arms)[:, None])
        tops = treated * scores.plug_in + scores.treated_representer * scores.residual
        curves = [
            ratio_curves(scored.task, top, own, chance)
            for top, own, chance in zip(tops, treated, scores.treatment_model.mean[1:], strict=True)
        ]
        reach, pilot = np.array([c.reach for c in curves]), np.array([c.pilot for c in curves])
        representer = scores.treated_representer / reach
        on_treated = replace(
            scores,
            plug_in=pilot + treated * (scores.plug_in - pilot) / reach,
            representer=representer,
            applied=representer**2,
            treated_representer=scores.treated_representer[:0],
            focus=reach / reach.mean(axis=1, keepdims=True),
        )
        quotient = Quotient(
            numerator=tops * scored.unit / reach,
            denominator=treated / reach,
            reach=reach,
            unreached=np.array([c.unreached for c in curves]),
        )
        after = design.outcome + design.roles["before"]
        baseline = after * quotient.denominator - quotient.numerator
        return replace(scored, scores=on_treated, quotient=quotient, baseline=baseline)

    def refusal(self, command: str, schema: Schema) -> str | None:
        if command != "policy":
            return None
        return (
            "These effects hold only for rows that were treated, so they cannot say whom else to "
            "treat. Use `drrf curve` to see where they were large."
        )

    def title(self, schema: Schema, contrast: int) -> str:
        return f"{Arms().title(schema, contrast)}, by the change since {schema.before}"

    def description(self, schema: Schema) -> str:
        return f"{Arms().description(schema)}, on the treated"

    def population(self, schema: Schema) -> str:
        return "the treated"

    def assumptions(self, schema: Schema) -> str:
        return (
            "These are causal effects only if, without the treatment, the treated would have "
            "changed as much as untreated rows with the same targets and controls, and if "
            f"{schema.before} was not yet affected. {UNCHECKED}"
        )
