"""A benchmark's table, and the statistics and formats that tables share."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Z90, Z95 = 1.645, 1.96


@dataclass
class Table:
    """Figures under a header. The note says how many draws they rest on, or sums them up."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""

    def markdown(self) -> str:
        """Return the table's text. A row or a figure that is missing is an error."""
        if not self.rows or any(len(row) != len(self.header) for row in self.rows):
            raise ValueError(f"The rows do not fill the header {self.header}: {self.rows}")
        lines = (self.header, ["---"] * len(self.header), *self.rows)
        text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
        text += f"\n{self.note}\n" if self.note else ""
        if re.search(r"\b(nan|inf)\b", text):
            raise ValueError(f"A figure is not a number:\n{text}")
        return text


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def bias(errors: np.ndarray, std_errors: np.ndarray, digits: int = 2) -> str:
    """Format the mean error, in mean standard errors."""
    return f"{np.mean(errors) / np.mean(std_errors):+.{digits}f}"


def covered(errors: np.ndarray, std_errors: np.ndarray, z: float = Z95) -> np.ndarray:
    """Return whether each normal interval holds the truth."""
    return np.abs(errors) <= z * std_errors


def share(flags: np.ndarray, digits: int = 0) -> str:
    return f"{np.mean(flags):.{digits}%}"


def pointwise(flags: np.ndarray, digits: int = 0) -> str:
    """Format the coverage over draws × points, with that of the worst point in brackets."""
    return f"{share(flags, digits)} ({np.mean(flags, axis=0).min():.{digits}%})"


def span(values: Sequence[float], form: str) -> str:
    return f"{min(values):{form}} to {max(values):{form}}"


def with_error(estimate: float, std_error: float) -> str:
    """Format an estimate and its standard error, to the place of the error's third digit."""
    digits = max(0, 2 - int(np.floor(np.log10(std_error))))
    return f"{estimate:,.{digits}f} ({std_error:,.{digits}f})"
