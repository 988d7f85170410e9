"""Another estimand's effect on the event-free time up to a horizon, or on reaching it."""

from dataclasses import replace

import numpy as np

from drrf_cli.design.design import Design
from drrf_cli.design.schema import Schema
from drrf_cli.estimands.estimand import Estimand, Means, ScoredRows
from drrf_cli.estimands.scored import Scored, Scorer

# Few are followed if this share of the rows had under this chance of staying uncensored.
THIN_SHARE, THIN_CHANCE = 0.1, 0.1
# A suggested horizon keeps a wider margin, so that it does not draw the same warning.
AMPLE_CHANCE = 0.2


class Survival(Estimand):
    def __init__(self, base: Estimand) -> None:
        self.base, self.compares_arms = base, base.compares_arms

    def score(self, design: Design, scorer: Scorer) -> Scored:
        from drrf_cli.design.shards import in_each_shard
        from drrf_cli.estimator.auto.censoring import Uncensored, uncensor

        horizon, as_chance = design.schema.horizon, design.schema.survival == "chance"
        crossfit, outcome = scorer.crossfit, np.empty(len(design.sample))
        assert horizon is not None

        def complete(shard: Design) -> Uncensored:
            times, seen = shard.roles["outcome"], shard.roles["event"] == 1
            return uncensor(crossfit(shard), times, seen, horizon, as_chance, THIN_SHARE)

        for rows, whole in in_each_shard("Censoring", complete, design):
            outcome[rows] = whole.outcome
        uncensored = design.with_outcome(outcome, span=1.0 if as_chance else horizon)
        scored = self.base.score(uncensored, scorer)
        if len(whole.times) and whole.followed[-1] < THIN_CHANCE:
            earlier = whole.times[np.argmax(whole.followed < AMPLE_CHANCE)]
            scored.scores.warnings.append(
                f"Few are followed to the horizon: {THIN_SHARE:.0%} of the rows had a chance of "
                f"{whole.followed[-1]:.0%} or less of staying uncensored until {horizon:g}, so "
                f"their outcomes are extrapolated. Try --horizon {earlier:g}."
            )
        return scored

    def worded(self, schema: Schema) -> Schema:
        what = (
            "the chance of no event by"
            if schema.survival == "chance"
            else "the event-free time up to"
        )
        return replace(schema, outcome=f"{what} {schema.outcome} = {schema.horizon:g}")

    def averages(self, rows: ScoredRows, contrast: int) -> Means:
        return self.base.averages(rows, contrast)

    def title(self, schema: Schema, contrast: int) -> str:
        return self.base.title(self.worded(schema), contrast)

    def description(self, schema: Schema) -> str:
        plain = self.base.description(self.worded(schema))
        return f"{plain}, on {self.worded(schema).outcome}" if self.compares_arms else plain

    def assumptions(self, schema: Schema) -> str:
        return (
            f"{self.base.assumptions(schema)} Censoring must also say nothing of a row's time to "
            "the event, given its treatment, targets and controls."
        )
