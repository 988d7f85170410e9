"""A moment that the user wrote, in their own units."""

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.design.schema import Schema
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.estimands.scored import Moments, Scored
from drrf_cli.estimator.moments import Regression, tabulate
from drrf_cli.findings import InputError


class Custom(Estimand):
    def moments(self, design: Design) -> Moments:
        sample, dose, own = design.sample, design.dose_scaling, design.own_moment
        assert own is not None

        def moment(g: Regression, treatment: Array) -> Array:
            given = treatment * dose.scale + dose.centre
            return own(lambda at: g((np.asarray(at) - dose.centre) / dose.scale), given)

        stencil = tabulate(moment, sample.treatment)
        if not stencil.weights.any():
            raise InputError("The moment is zero for every row, so there is nothing to estimate.")
        if sample.arms and not np.isin(stencil.points, range(sample.arms)).all():
            raise InputError(f"The moment may ask g only for the arms 0 to {sample.arms - 1}.")
        return Moments([moment])

    def baseline(self, scored: Scored) -> None:
        return None

    def title(self, schema: Schema, contrast: int) -> str:
        return f"Custom moment of {schema.outcome} in {schema.treatment}"
