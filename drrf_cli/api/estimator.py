"""The estimator, in scikit-learn's style. It needs scikit-learn only to fit."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa

from drrf_cli.aliases import Array
from drrf_cli.analysis.applicability import check_level
from drrf_cli.api.parameters import Parameters
from drrf_cli.api.shared_name import SharedName
from drrf_cli.design.queries import QueryReader
from drrf_cli.files.destinations import Outputs
from drrf_cli.files.reading import read_whole
from drrf_cli.files.selection import Columns
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import DrrfWarning, Findings, InputError
from drrf_cli.fitting.saved_request import request_of
from drrf_cli.fitting.table import fit_table
from drrf_cli.model import results
from drrf_cli.model.file import read_model, write_model
from drrf_cli.model.model import Model
from drrf_cli.model.queries import ModelReader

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

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def fit(self, data: Any) -> Self:
        """Sets `choices_`, `contrasts_`, `notices_` and `warnings_`."""
        with warning_of() as findings:
            return self._adopt(fit_table(self._request, data, Reading(findings=findings)))

    def predict(self, data: Any) -> Array:
        """The effect at each row; with more than two arms, rows × contrasts."""
        with warning_of() as findings:
            effect = self._model.predict(self._targets(data, findings), self._jobs)["effect"]
        return effect[0] if len(effect) == 1 else effect.T

    def ci(
        self, data: Any, level: float = 0.95, uniform: bool = False, overlap: bool = False
    ) -> pa.Table:
        """The columns that `drrf ci` adds."""
        check_level(level)
        with warning_of() as findings:
            model, targets = self._model, self._targets(data, findings)
            critical = model.pointwise_critical(level)
            if uniform:
                critical = model.uniform_critical([targets], level)
            answers = model.intervals(targets, critical, self._jobs)
            answers |= {"overlap": model.has_overlap(targets)} if overlap else {}
            return results.result_table(model.schema, [], answers, findings)

    def explain(self, data: Any, overlap: bool = False) -> pa.Table:
        """The columns that `drrf explain` adds."""
        with warning_of() as findings:
            model, targets = self._model, self._targets(data, findings)
            answers = model.explain(targets, self._jobs)
            answers |= {"overlap": model.has_overlap(targets)} if overlap else {}
            return results.result_table(model.schema, [], answers, findings)

    def scores(self) -> pa.Table:
        """The table of `drrf scores`."""
        return results.scores_table(self._model, Findings())

    def summary(self, by: Columns = None, level: float = 0.95) -> pa.Table:
        """The table of `drrf summary`."""
        from drrf_cli.analysis.summary import summarise, summary_table

        check_level(level)
        with warning_of() as findings:
            return summary_table(
                self._model.schema, summarise(self._model, by, level, findings, self._jobs)
            )

    def curve(self, along: Columns = None, level: float = 0.95, uniform: bool = False) -> pa.Table:
        """The table of `drrf curve`."""
        from drrf_cli.analysis.curves import curves_table, find_curves

        check_level(level)
        with warning_of() as findings:
            curves = find_curves(
                self._model, along, level=level, uniform=uniform, findings=findings
            )
            return curves_table(self._model.schema, curves)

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
        from drrf_cli.analysis.policy.policy import Policy

        check_level(level)
        with warning_of() as findings:
            chosen = Policy(
                self._model,
                findings,
                cost=cost,
                budget=budget,
                depth=depth,
                minimize=minimize,
                jobs=self._jobs,
            )
            if data is None:
                return chosen.value(level).table(self._model.schema)
            targets = self._targets(data, findings, QueryReader(self._model.schema))
            return chosen.table([], chosen.assign(targets))

    def evaluate(self, data: Any, level: float = 0.95) -> pa.Table:
        """The table of `drrf evaluate`."""
        from drrf_cli.analysis.tables import lines_table
        from drrf_cli.fitting.rescoring import evaluate_table

        check_level(level)
        with warning_of() as findings:
            results = evaluate_table(
                self._model, self._request, data, Reading(findings=findings), level
            )
            return lines_table(
                self._model.schema, {each.contrast: each.lines() for each in results}
            )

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
        from drrf_cli.analysis.sensitivity import find_sensitivity
        from drrf_cli.analysis.tables import lines_table
        from drrf_cli.fitting.rescoring import add_benchmarks

        with warning_of() as findings:
            model, reading = self._model, Reading(findings=findings)
            results = find_sensitivity(
                model,
                findings,
                outcome_share=outcome_share,
                treatment_share=treatment_share,
                by=by,
                level=level,
            )
            add_benchmarks(
                results, model, self._request, columns=benchmark, data=data, reading=reading
            )
            return lines_table(model.schema, {c: each.lines() for c, each in enumerate(results)})

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        cost: "Cost" = None,
        budget: float | None = None,
        minimize: bool = False,
    ) -> None:
        """Write the page of `drrf report`."""
        from drrf_cli.display.report import build_report

        with warning_of() as findings, Outputs() as outputs:
            destination = outputs.add(os.fspath(path))
            page = build_report(
                self._model, findings, cost=cost, budget=budget, minimize=minimize, jobs=self._jobs
            )
            destination.write(page.encode())
            outputs.commit()

    def save(self, path: str | os.PathLike[str]) -> None:
        with Outputs() as outputs:
            write_model(self._model, outputs.add(os.fspath(path)))
            outputs.commit()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        model = read_model(os.fspath(path))
        return cls(**vars(request_of(model)))._adopt(model)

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

    def _targets(self, data: Any, findings: Findings, reader: QueryReader | None = None) -> Array:
        schema, reader = self._model.schema, reader or ModelReader(self._model)
        targets = reader.encode(read_whole(data, schema.target_names, Reading(findings=findings)))
        reader.report(findings)
        return targets
