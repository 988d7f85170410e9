"""The only orchestration: the estimator for Python programs, and what the commands call."""

from drrf_cli.api.estimator import DRRF

__all__ = ["DRRF"]
