"""The estimator that Python programs use."""

from drrf_cli.api.estimator import DRRF

__all__ = ["DRRF"]
