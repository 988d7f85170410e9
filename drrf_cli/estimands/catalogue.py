"""The estimands, by the name that a model file keeps."""

from drrf_cli.design.schema import Schema
from drrf_cli.estimands.arms import Arms
from drrf_cli.estimands.before import Before
from drrf_cli.estimands.custom import Custom
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.estimands.incremental import Incremental
from drrf_cli.estimands.instrument import Instrument
from drrf_cli.estimands.marginal import Marginal
from drrf_cli.estimands.shift import Shift
from drrf_cli.estimands.survival import Survival

ESTIMANDS: dict[str, Estimand] = {
    "cate": Arms(),
    "marginal": Marginal(),
    "policy": Incremental(),
    "custom": Custom(),
    "instrument": Instrument(),
    "before": Before(),
    "shift": Shift(),
}


def estimand_of(schema: Schema) -> Estimand:
    estimand = ESTIMANDS[schema.estimand]
    return estimand if schema.event is None else Survival(estimand)
