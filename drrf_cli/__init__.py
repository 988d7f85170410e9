"""Automatic Doubly Robust Forests. The names in `__all__` are the whole public interface."""

from typing import TYPE_CHECKING

from drrf_cli.findings import DrrfWarning, InputError

if TYPE_CHECKING:
    from drrf_cli.api.estimator import DRRF

__all__ = ["DRRF", "DrrfWarning", "InputError"]
__version__ = "0.2.0"


def __getattr__(name: str) -> object:
    """Import the estimator on first use, so that `drrf --help` loads no numeric library."""
    if name == "DRRF":
        from drrf_cli.api.estimator import DRRF

        return DRRF
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
