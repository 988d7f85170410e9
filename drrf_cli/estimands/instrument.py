"""The effect on those whom an instrument moves: its effect on the outcome over that on the dose."""

from dataclasses import replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.design.schema import Schema
from drrf_cli.estimands.arms import Arms, contrast
from drrf_cli.estimands.estimand import UNCHECKED, Estimand, Means, ScoredRows
from drrf_cli.estimands.scored import Moments, Quotient, Scored, Scorer
from drrf_cli.findings import quote


class Instrument(Estimand):
    def moments(self, design: Design) -> Moments:
        return Moments([contrast(1)])

    def score(self, design: Design, scorer: Scorer) -> Scored:
        from drrf_cli.estimator.quotients import ratio_curves

        moments, offered, taken = self.moments, design.sample.treatment, design.roles["taken"]
        outcome, uptake = scorer(design, moments), scorer(design.with_outcome(taken), moments)
        alpha = outcome.scores.representer[0]
        top, bottom = outcome.score[0], uptake.plug_in[0] + alpha * uptake.residual[0]
        curves = ratio_curves(outcome.task, top, bottom, bottom)
        reach, pilot = curves.reach, curves.pilot

        # The instrument's effect on this stand-in is the ratio, so the forest needs nothing new.
        levels = [s.untreated_fit()[0] - s.design.absorbed for s in (outcome, uptake)]
        left = design.outcome - levels[0] - pilot * (taken - levels[1])
        span = design.sample.span if design.schema.arms else None
        stand_in = design.with_outcome(
            left / reach + pilot * offered, span and span * design.outcome_scaling.scale
        )
        scored = scorer(stand_in.with_weights(np.abs(reach)), moments)
        quotient = Quotient(
            numerator=top[None] / reach,
            denominator=bottom[None] / reach,
            reach=reach[None],
            unreached=curves.unreached[None],
        )
        baseline = self.moved_baseline(design, outcome, uptake, pilot)[None] / reach
        return replace(scored, quotient=quotient, baseline=baseline)

    def moved_baseline(
        self, design: Design, outcome: Scored, uptake: Scored, pilot: Array
    ) -> Array:
        """Scores for the movers' mean outcome when untreated or, with a dose, when not nudged."""
        alpha, taken = outcome.scores.representer[0], design.roles["taken"]
        if not design.schema.arms:
            return (uptake.plug_in[0] + alpha * uptake.residual[0]) * outcome.untreated_fit()[0]
        sides = np.array([[0], [1]])
        chance, mean = (s.untreated_fit() + sides * s.plug_in for s in (uptake, outcome))
        fitted = (chance - 1) * (mean - pilot * chance)
        own = np.where(design.sample.treatment == 1, fitted[1], fitted[0])
        return fitted[1] - fitted[0] + alpha * ((taken - 1) * design.outcome - own)

    def first_stage(self, rows: ScoredRows) -> Means:
        reach = rows.reach[0]
        return {"ate": (rows.denominator[0] * np.sign(reach), 1 / np.abs(reach))}

    def refusal(self, command: str, schema: Schema) -> str | None:
        instead = f"fit with {quote(schema.instrument)} as --treatment, and no --instrument."
        return {
            "policy": "These effects hold only for those whom the instrument moves, and nobody can "
            f"tell who they are. To choose whom to nudge, {instead}",
            "sensitivity": "A ratio of two effects has no single bound. It is zero just where the "
            f"instrument's own effect is, so {instead}",
        }.get(command)

    def title(self, schema: Schema, contrast: int) -> str:
        if schema.arms:
            return Arms().title(schema, contrast)
        return f"Effect of one more unit of {schema.treatment} on {schema.outcome}"

    def description(self, schema: Schema) -> str:
        return f"{super().description(schema)}, for {self.population(schema)}"

    def population(self, schema: Schema) -> str:
        return f"those whom {schema.instrument} moves"

    def assumptions(self, schema: Schema) -> str:
        return (
            f"These are causal effects only if {schema.instrument} is as good as random given the "
            f"targets and controls, changes {schema.outcome} through {schema.treatment} alone, and "
            f"moves nobody the opposite way. {UNCHECKED}"
        )
