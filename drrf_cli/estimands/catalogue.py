"""The estimands, by the name that a model file keeps."""

from drrf_cli.estimands.arms import Arms
from drrf_cli.estimands.custom import Custom
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.estimands.incremental import Incremental
from drrf_cli.estimands.marginal import Marginal

ESTIMANDS: dict[str, Estimand] = {
    "cate": Arms(),
    "marginal": Marginal(),
    "policy": Incremental(),
    "custom": Custom(),
}
