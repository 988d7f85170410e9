"""The estimator, in scikit-learn's style. It needs scikit-learn only to fit."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, Self

import pyarrow as pa

from drrf_cli.aliases import Array
from drrf_cli.design.queries import QueryReader
from drrf_cli.files.destinations import Outputs
from drrf_cli.files.reading import read_whole
from drrf_cli.files.selection import Columns
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import DrrfWarning, Findings, InputError, quote
from drrf_cli.fitting.request import Request
from drrf_cli.fitting.table import fit_table
from drrf_cli.model import results
from drrf_cli.model.file import read_model, write_model
from drrf_cli.model.model import Model


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"--level must be between 0 and 1, such as 0.95, not {level:g}.")


@contextmanager
def warning_of() -> Iterator[Findings]:
    findings = Findings()
    yield findings
    for message in findings.warnings:
        warnings.warn(message, DrrfWarning, stacklevel=4)


@dataclass(kw_only=True, eq=False)
class DRRF(Request):
    """An Automatic Doubly Robust Forest.

    Parameters are the options of `drrf fit`, and two more: `outcome_model`, any scikit-learn
    regressor, and `moment`, a linear functional `moment(g, treatment, data)`. Data may be a path,
    a data frame, an Arrow table or a dict of columns. See docs/python.md.
    """

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = {field.name: getattr(self, field.name) for field in fields(self)}
        if deep and self.outcome_model is not None:
            params |= {f"outcome_model__{k}": v for k, v in self.outcome_model.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        for name, value in params.items():
            if name.startswith("outcome_model__") and self.outcome_model is not None:
                self.outcome_model.set_params(**{name.partition("__")[2]: value})
            elif name in self.get_params(deep=False):
                setattr(self, name, value)
            else:
                raise InputError(f"DRRF has no parameter {quote(name)}.")
        return self

    def fit(self, data: Any) -> Self:
        """Sets `choices_`, `contrasts_`, `notices_` and `warnings_`."""
        with warning_of() as findings:
            return self._adopt(fit_table(self, data, Reading(findings=findings)))

    def predict(self, data: Any) -> Array:
        """The effect at each row; with more than two arms, rows × contrasts."""
        with warning_of() as findings:
            effect = self._model.predict(self._targets(data, findings), self.jobs)["effect"]
        return effect[0] if len(effect) == 1 else effect.T

    def ci(self, data: Any, level: float = 0.95, uniform: bool = False) -> pa.Table:
        """The columns that `drrf ci` adds."""
        check_level(level)
        with warning_of() as findings:
            model, targets = self._model, self._targets(data, findings)
            critical = (
                model.uniform_critical([targets], level)
                if uniform
                else model.pointwise_critical(level)
            )
            return results.result_table(
                model.schema, [], model.intervals(targets, critical, self.jobs), findings
            )

    def explain(self, data: Any) -> pa.Table:
        """The columns that `drrf explain` adds."""
        with warning_of() as findings:
            answers = self._model.explain(self._targets(data, findings), self.jobs)
            return results.result_table(self._model.schema, [], answers, findings)

    def scores(self) -> pa.Table:
        """The table of `drrf scores`."""
        return results.scores_table(self._model, Findings())

    def summary(self, by: Columns = None, level: float = 0.95) -> pa.Table:
        """The table of `drrf summary`."""
        from drrf_cli.analysis.summary import summarise, summary_table

        check_level(level)
        with warning_of() as findings:
            return summary_table(
                self._model.schema, summarise(self._model, by, level, findings, self.jobs)
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        with Outputs() as outputs:
            write_model(self._model, outputs.add(os.fspath(path)))
            outputs.commit()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        model = read_model(os.fspath(path))
        schema, record = model.schema, model.record
        categories = [target.name for target in schema.targets if target.levels]
        estimator = cls(
            targets=schema.target_names,
            controls=schema.controls or "none",
            categorical=categories or None,
            baseline=schema.arms[0] if schema.arms else None,
            **{
                name: getattr(schema, name)
                for name in ("outcome", "treatment", "estimand", "policy", "cluster", "weights")
            },
            **{name: getattr(record, name) for name in ("method", "trees", "min_leaf", "seed")},
        )
        return estimator._adopt(model)

    @property
    def _model(self) -> Model:
        if not hasattr(self, "_fitted"):
            raise InputError("This DRRF is not fitted. Call fit or load first.")
        return self._fitted

    def _adopt(self, model: Model) -> Self:
        self._fitted = model
        self.choices_, self.contrasts_ = model.record.choices, model.schema.contrasts
        self.notices_, self.warnings_ = model.record.notices, model.record.warnings
        return self

    def _targets(self, data: Any, findings: Findings) -> Array:
        schema, reader = self._model.schema, QueryReader(self._model.schema)
        targets = reader.encode(read_whole(data, schema.target_names, Reading(findings=findings)))
        reader.report(findings)
        return targets
