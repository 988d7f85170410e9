"""The estimator, in scikit-learn's style. It needs scikit-learn only to fit."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pyarrow as pa

from drrf_cli.aliases import Array
from drrf_cli.api.analysis import Analysis
from drrf_cli.api.parameters import Parameters
from drrf_cli.api.shared_name import SharedName
from drrf_cli.design.queries import QueryReader
from drrf_cli.files.destinations import Outputs
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import DrrfWarning, Findings, InputError
from drrf_cli.model import results
from drrf_cli.model.file import read_model, write_model
from drrf_cli.model.model import Model
from drrf_cli.model.queries import ModelReader
from drrf_cli.specification import Columns

if TYPE_CHECKING:
    from drrf_cli.analysis.policy.stakes import Cost


@contextmanager
def warning_of() -> Iterator[Findings]:
    findings = Findings()
    yield findings
    for message in findings.warnings:
        warnings.warn(message, DrrfWarning, stacklevel=4)


@dataclass(kw_only=True, eq=False)
class DRRF(Parameters):
    """An Automatic Doubly Robust Forest.

    Parameters are the options of `drrf fit`, and two more: `outcome_model`, any scikit-learn
    regressor, and `moment`, a linear functional `moment(g, treatment, data)`. Data may be a path,
    a data frame, an Arrow table or a dict of columns. See docs/python.md.
    """

    _loaded: ClassVar[Any] = None  # A loaded model's estimand, which may lack its callables.

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def fit(self, data: Any) -> Self:
        """Sets `choices_`, `contrasts_`, `notices_` and `warnings_`."""
        from drrf_cli.api.fitting import fit_table

        if self._loaded and (reason := self._loaded.refusal_to_refit(self._runtime)):
            raise InputError(reason)
        with warning_of() as findings:
            reading = Reading(findings=findings)
            return self._adopt(fit_table(self._specification, self._runtime, data, reading))

    def predict(self, data: Any) -> Array:
        """The effect at each row; with more than two arms, rows × contrasts."""
        with warning_of() as findings:
            effect = self._analysis(findings).predict()(self._targets(data, findings))["effect"]
        return effect[0] if len(effect) == 1 else effect.T

    def ci(
        self, data: Any, level: float = 0.95, uniform: bool = False, overlap: bool = False
    ) -> pa.Table:
        """The columns that `drrf ci` adds."""
        with warning_of() as findings:
            analysis, targets = self._analysis(findings), self._targets(data, findings)
            answers = analysis.ci(analysis.critical(level, [targets] if uniform else None), overlap)
            return results.result_table(self._model.schema, [], answers(targets), findings)

    def explain(self, data: Any, overlap: bool = False) -> pa.Table:
        """The columns that `drrf explain` adds."""
        with warning_of() as findings:
            answers = self._analysis(findings).explain(overlap)(self._targets(data, findings))
            return results.result_table(self._model.schema, [], answers, findings)

    def scores(self) -> pa.Table:
        """The table of `drrf scores`."""
        return results.scores_table(self._model, Findings())

    def summary(self, by: Columns = None, level: float = 0.95) -> pa.Table:
        """The table of `drrf summary`."""
        with warning_of() as findings:
            return self._analysis(findings).summary(by, level).table

    def curve(self, along: Columns = None, level: float = 0.95, uniform: bool = False) -> pa.Table:
        """The table of `drrf curve`."""
        with warning_of() as findings:
            return self._analysis(findings).curve(along, level, uniform).table

    @SharedName  # type: ignore[misc]
    def policy(
        self,
        data: Any = None,
        *,
        cost: "Cost" = None,
        budget: float | None = None,
        depth: int | None = None,
        minimize: bool = False,
        level: float = 0.95,
    ) -> pa.Table:
        """The table of `drrf policy`, or with `data` the column that it adds."""
        with warning_of() as findings:
            analysis = self._analysis(findings)
            chosen = analysis.policy(
                level, cost=cost, budget=budget, depth=depth, minimize=minimize
            )
            if data is None:
                return analysis.value(chosen, level).table
            targets = self._targets(data, findings, QueryReader(self._model.schema))
            return chosen.table([], chosen.assign(targets))

    def evaluate(self, data: Any, level: float = 0.95) -> pa.Table:
        """The table of `drrf evaluate`."""
        with warning_of() as findings:
            analysis, reading = self._analysis(findings), Reading(findings=findings)
            return analysis.evaluate(data, reading, level, self.drop_missing).table

    def sensitivity(
        self,
        *,
        outcome_share: float = 0.03,
        treatment_share: float = 0.03,
        by: Columns = None,
        benchmark: Columns = None,
        data: Any = None,
        level: float = 0.95,
    ) -> pa.Table:
        """The table of `drrf sensitivity`."""
        asked = {"outcome_share": outcome_share, "treatment_share": treatment_share}
        with warning_of() as findings:
            analysis, reading = self._analysis(findings), Reading(findings=findings)
            return analysis.sensitivity(benchmark, data, reading, **asked, by=by, level=level).table

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        cost: "Cost" = None,
        budget: float | None = None,
        minimize: bool = False,
    ) -> None:
        """Write the page of `drrf report`."""
        with warning_of() as findings, Outputs() as outputs:
            destination, analysis = outputs.add(os.fspath(path)), self._analysis(findings)
            destination.write(analysis.report(cost=cost, budget=budget, minimize=minimize))
            outputs.commit()

    def save(self, path: str | os.PathLike[str]) -> None:
        with Outputs() as outputs:
            write_model(self._model, outputs.add(os.fspath(path)))
            outputs.commit()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        model = read_model(os.fspath(path))
        forest = cls(**vars(model.specification()))._adopt(model)
        vars(forest)["_loaded"] = model.estimand
        return forest

    def _analysis(self, findings: Findings) -> Analysis:
        return Analysis(self._model, findings, replace(self._runtime, scheduler=None))

    @property
    def _model(self) -> Model:
        if not hasattr(self, "_fitted"):
            raise InputError("This DRRF is not fitted. Call fit or load first.")
        return self._fitted

    def _adopt(self, model: Model) -> Self:
        self._fitted = model
        self.choices_, self.contrasts_ = model.record.choices, model.schema.contrasts
        found = Findings(model.record.findings)
        self.notices_, self.warnings_ = found.notices, found.warnings
        return self

    def _targets(self, data: Any, findings: Findings, reader: QueryReader | None = None) -> Array:
        schema, reader = self._model.schema, reader or ModelReader(self._model)
        targets = reader.encode(read_whole(data, schema.target_names, Reading(findings=findings)))
        reader.report(findings)
        return targets
