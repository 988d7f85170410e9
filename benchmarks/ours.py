"""drrf on a problem, as a user would run it, or with one part of the default swapped out."""

from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
from common import AS_IT_IS
from problems import Problem

from drrf_cli.columns.queries import QueryReader
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading
from drrf_cli.fit import fit_table
from drrf_cli.learners.features import build_covariates
from drrf_cli.learners.mars import chain
from drrf_cli.specification import Runtime, Specification


def nothing(*arguments):
    return None


def pilot_share(share):
    """The plug-in is believed by this share, and the forest on the scores by the rest."""
    return lambda fit, rows, prior_inclusion: share if presumed else 1.0 - share


ABLATIONS = {
    "auto-no-pilot": AutoMethod(forest=ForestStage(shrinkage_of=pilot_share(0.0))),
    "auto-no-forest": AutoMethod(forest=ForestStage(shrinkage_of=pilot_share(1.0))),
    "auto-no-trends": AutoMethod(forest=ForestStage(missed_trends=lambda *_: 0.0)),
    "auto-no-bias": AutoMethod(forest=ForestStage(grow_bias_forest=nothing)),
    "auto-no-neighbours": AutoMethod(fit_neighbours=nothing),
    "auto-no-network": AutoMethod(fit_networks=nothing),
    "auto-no-directions": AutoMethod(forest=ForestStage(pursue=nothing)),
    "auto-no-curves": AutoMethod(
        build_covariates=partial(build_covariates, curved=False),
        enrich=lambda cross, model, *_: model,
    ),
    "auto-no-riesz": AutoMethod(improve_representer=nothing),
    "auto-no-selection": AutoMethod(treatment_predictors=nothing),
    "auto-no-noise": None,
    "auto-no-clip": None,
}
# Parts that lie within a chain of Bayesian MARS, where a method has no field for them.
PATCHES = {
    "auto-no-noise": {"noise_sizes": lambda residuals, *_: np.ones(len(residuals))},
    "auto-no-clip": {"choose_clip": lambda residuals: np.inf},
}


def run_drrf(method: str, problem: Problem, seed: int) -> dict[str, np.ndarray]:
    spec = Specification(
        outcome="y",
        treatment="d",
        targets=problem.targets,
        method=method.partition("-no-")[0],
        seed=seed,
        allow=AS_IT_IS,
        **problem.options,
    )
    with patch.multiple(chain, **PATCHES[method]) if method in PATCHES else nullcontext():
        (model,) = fit_table(
            spec, Runtime(jobs=1), problem.train, Reading(), method=ABLATIONS.get(method)
        )
    targets = QueryReader(model.schema).encode(read_whole(problem.query, [], Reading()))
    answer = model.intervals(targets, np.ones(1))
    average = model.estimand.lines(model.training.totals[0], 0.95)[0]
    return {
        "error": answer["effect"][0] - problem.truth,
        "std_error": answer["std_error"][0],
        "average": average.estimate,
        "average_error": average.std_error,
        "true_average": problem.truth.mean() if problem.average is None else problem.average,
    }
