"""Run a method on one draw of a problem, and keep its errors on disk so that runs can resume."""

import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from bayesian_peers import BAYESIAN_PEERS, posterior_effects
from field_designs import field_problem
from hard_designs import hard_problem
from network_peer import network_effects
from paper_designs import paper_problem
from peers import ORTHOGONAL, PEERS, matrix, run_peer
from problems import Problem, file_problem, semi_synthetic_files
from shape_designs import shape_problem

RESULTS = Path(__file__).parent / "results"


@dataclass(frozen=True)
class Draw:
    """`size` is the paper's k, a hard design's growth, a shape's rows, or a file's index."""

    suite: str
    design: str
    size: int
    seed: int

    def problem(self, data: Path | None) -> Problem:
        if self.suite == "paper":
            return paper_problem(self.design, self.size, self.seed)
        if self.suite == "hard":
            return hard_problem(self.design, self.seed, self.size)
        if self.suite == "field":
            return field_problem(self.design, self.seed)
        if self.suite == "shapes":
            return shape_problem(self.design, self.seed, self.size)
        return file_problem(semi_synthetic_files(data, self.suite)[self.size])

    def path(self, method: str) -> Path:
        return RESULTS / method / f"{self.design}-{self.size}-{self.seed}.npz"


def measure(draw: Draw, method: str, data: Path | None) -> dict[str, np.ndarray] | None:
    """The error and the standard error at each query, on one core."""
    path = draw.path(method)
    if not path.exists():
        problem = draw.problem(data)
        start = time.perf_counter()
        if method in (*PEERS, *ORTHOGONAL):
            answer = run_peer(method, problem, jobs=1)
            if answer is None:
                return None
            result = {"error": answer[0] - problem.truth, "std_error": answer[1]}
        elif method in (*BAYESIAN_PEERS, "networks"):
            train = problem.train
            x, d, y = matrix(train, problem.targets, train), 1.0 * train["d"], 1.0 * train["y"]
            fit = network_effects if method == "networks" else partial(posterior_effects, method)
            with warnings.catch_warnings(action="ignore"):
                draws = fit(x, d, y, len(problem.truth), draw.seed)
            result = {"error": draws.mean(axis=1) - problem.truth, "std_error": draws.std(axis=1)}
        else:
            from ours import run_drrf

            result = run_drrf(method, problem, draw.seed)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, seconds=time.perf_counter() - start, **result)
    with np.load(path) as stored:
        return dict(stored)
