"""The effect of moving each row's dose a little, in the direction that a policy gives it."""

from drrf_cli.design.design import Design
from drrf_cli.design.schema import Schema
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.estimands.marginal import slope
from drrf_cli.estimands.scored import Moments


class Incremental(Estimand):
    def moments(self, design: Design) -> Moments:
        return Moments([slope(design.roles["policy"])], unit=1 / design.dose_scaling.scale)

    def title(self, schema: Schema, contrast: int) -> str:
        change = f"moving {schema.treatment} in the direction {schema.policy}"
        return f"Effect on {schema.outcome} of {change}"
