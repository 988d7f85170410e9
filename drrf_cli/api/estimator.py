"""The estimator for Python programs, by scikit-learn's conventions."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from numbers import Integral
from typing import Any, Self

import pyarrow as pa
from sklearn.base import BaseEstimator

from drrf_cli.analysis.policy.objective import Cost
from drrf_cli.api.analysis import Analysis
from drrf_cli.api.exporting import add_export, describe_fit, write_export
from drrf_cli.arrays import Array
from drrf_cli.display.readout import readout_html
from drrf_cli.files.destinations import Outputs
from drrf_cli.files.protection import MODEL, PAGE, Access
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import DrrfWarning, Findings, InputError, by_outcome
from drrf_cli.fit import fit_table
from drrf_cli.model import results
from drrf_cli.model.file import read_model, write_model
from drrf_cli.model.model import Model
from drrf_cli.model.queries import ModelReader
from drrf_cli.specification import Columns, Runtime, Specification, allowed_by
from drrf_cli.workers.threads import allowed_cores


def warn_of(findings: Findings, allowed: frozenset[str], depth: int) -> None:
    for message in findings.allowing(allowed).warnings:
        warnings.warn(message, DrrfWarning, stacklevel=depth + 1)


def row_table(analysis: Analysis, answers: dict[str, Array]) -> pa.Table:
    return results.result_table(results.labels_of(analysis.models), [], answers, analysis.findings)


def read_targets(data: Any, models: list[Model], analysis: Analysis) -> tuple[Sheet, Array]:
    sheet = read_whole(data, analysis.model.schema.target_names, analysis.reading())
    targets = (reader := ModelReader(models)).encode(sheet)
    reader.report(analysis.findings)
    return sheet, targets


@dataclass(kw_only=True, eq=False, repr=False)
class DRRF(BaseEstimator, Runtime, Specification):
    """An Automatic Doubly Robust Forest estimates a treatment's effect, and how it varies.

    Parameters are the options of `drrf fit`, and two more: `outcome_model`, any scikit-learn
    regressor, and `moment`, a linear functional `moment(g, treatment, data)`. Data may be a path,
    a data frame, an Arrow table or a dict of columns. See docs/python.md.
    """

    _fitted: list[Model] | None = field(default=None, init=False)
    _loaded: Any = field(default=None, init=False)  # A loaded estimand, which may lack callables.
    _access: Access = field(default_factory=Access, init=False)  # That of the rows' file.

    def fit(self, data: Any) -> Self:
        """Fit, and set `outcomes_`, `contrasts_`, `choices_`, `notices_` and `warnings_`."""
        if self._loaded and (reason := self._loaded.refusal_to_refit(self._runtime)):
            raise InputError(reason)
        models = fit_table(self._specification, self._runtime, data, reading := Reading())
        warn_of(reading.findings, reading.allowed, 2)
        return self._adopt(models, data)

    def predict(self, data: Any, outcome: str | None = None) -> Array:
        """Return the effect at each row; with several outcomes or arms, rows × their effects."""
        with self._asking(outcome) as analysis:
            _, targets = read_targets(data, analysis.models, analysis)
            effect = analysis.predict()(targets)["effect"]
        return effect[0] if len(effect) == 1 else effect.T

    def ci(
        self,
        data: Any,
        level: float = 0.95,
        uniform: bool = False,
        overlap: bool = False,
        outcome: str | None = None,
    ) -> pa.Table:
        """Return the columns that `drrf ci` adds."""
        with self._asking(outcome) as analysis:
            _, targets = read_targets(data, analysis.models, analysis)
            critical = analysis.critical(level, (lambda: [targets]) if uniform else None)
            return row_table(analysis, analysis.ci(critical, overlap)(targets))

    def explain(self, data: Any, overlap: bool = False, outcome: str | None = None) -> pa.Table:
        """Return the columns that `drrf explain` adds."""
        with self._asking(outcome) as analysis:
            _, targets = read_targets(data, analysis.models, analysis)
            return row_table(analysis, analysis.explain(overlap)(targets))

    def scores(self, outcome: str | None = None) -> pa.Table:
        """Return the table of `drrf scores`."""
        with self._asking(outcome) as analysis:
            return pa.concat_tables(results.scores_tables(analysis.models, analysis.findings))

    def summary(
        self, by: Columns = None, level: float = 0.95, outcome: str | None = None
    ) -> pa.Table:
        """Return the table of `drrf summary`."""
        with self._asking(outcome) as analysis:
            return analysis.summary(by, level).table

    def curve(
        self,
        along: Columns = None,
        level: float = 0.95,
        uniform: bool = False,
        outcome: str | None = None,
    ) -> pa.Table:
        """Return the table of `drrf curve`."""
        with self._asking(outcome) as analysis:
            return analysis.curve(along, level, uniform).table

    def policy(
        self,
        data: Any = None,
        *,
        value: float | str | None = None,
        cost: Cost = None,
        budget: float | None = None,
        depth: int | None = None,
        minimize: bool = False,
        maximize: bool = False,
        level: float = 0.95,
        outcome: str | None = None,
    ) -> pa.Table:
        """Return the table of `drrf policy`, or with `data` the column that it adds."""
        objective = {"value": value, "cost": cost, "budget": budget, "minimize": minimize}
        with self._asking(outcome) as analysis:
            chosen = analysis.policy(level, **objective, maximize=maximize, depth=depth)
            if data is None:
                return analysis.value_policy(chosen, level).table
            rows = read_targets(data, [chosen.model], analysis)
            return chosen.table([], chosen.assign_sheets([rows]))

    def evaluate(
        self, data: Any, level: float = 0.95, ranking: str | None = None, outcome: str | None = None
    ) -> pa.Table:
        """Return the table of `drrf evaluate`."""
        with self._asking(outcome) as analysis:
            reading = analysis.reading()
            return analysis.evaluate(data, reading, level, self.drop_missing, ranking).table

    def sensitivity(
        self,
        *,
        outcome_share: float = 0.03,
        treatment_share: float = 0.03,
        by: Columns = None,
        benchmark: Columns = None,
        data: Any = None,
        level: float = 0.95,
        outcome: str | None = None,
    ) -> pa.Table:
        """Return the table of `drrf sensitivity`."""
        asked = {"outcome_share": outcome_share, "treatment_share": treatment_share}
        with self._asking(outcome) as analysis:
            reading = analysis.reading()
            return analysis.sensitivity(benchmark, data, reading, **asked, by=by, level=level).table

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        value: float | str | None = None,
        cost: Cost = None,
        budget: float | None = None,
        minimize: bool = False,
        maximize: bool = False,
        outcome: str | None = None,
    ) -> None:
        """Write the page of `drrf report`."""
        objective = {"value": value, "cost": cost, "budget": budget, "minimize": minimize}
        with Outputs() as outputs:
            destination = outputs.add(os.fspath(path), PAGE, holds_rows=False)
            with self._asking(outcome) as analysis:
                destination.write(analysis.report(**objective, maximize=maximize))
            outputs.commit()

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        table: str | None = None,
        dialect: str | None = None,
        outcome: str | None = None,
        **policy: Any,
    ) -> None:
        """Write the .sql or .drrf file of `drrf export`. It also takes `policy`'s options."""
        with Outputs() as outputs:
            destination = add_export(outputs, os.fspath(path))
            with self._asking(outcome) as analysis:
                write_export(analysis, destination, table, dialect, policy)
            outputs.commit()

    def info(self, outcome: str | None = None) -> str:
        """Return the TOML of `drrf info`."""
        with self._asking(outcome) as analysis:
            return describe_fit(analysis)

    def save(self, path: str | os.PathLike[str]) -> None:
        with Outputs(access=self._access) as outputs:
            write_model(self._models, outputs.add(os.fspath(path), MODEL))
            outputs.commit()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        models = read_model(os.fspath(path))
        spec, outcomes = models[0].specification(), [model.schema.outcome for model in models]
        forest = cls(**vars(replace(spec, outcome=outcomes) if outcomes[1:] else spec))
        forest._loaded = models[0].estimand
        return forest._adopt(models, path)

    def _repr_html_(self) -> str | None:
        """Show a fitted estimator in a notebook as the table that `drrf fit` prints."""
        has_scores = self._fitted and self._model.training.are_at_hand
        return readout_html(self._models, self.warnings_) if has_scores else None

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        """Offer a notebook the fit's table, or it would show scikit-learn's diagram."""
        html = self._repr_html_()
        return {"text/plain": repr(self)} | ({"text/html": html} if html else {})

    @contextmanager
    def _asking(self, outcome: str | None) -> Iterator[Analysis]:
        """Lend an analysis, and afterward refuse or warn of what it found."""
        runtime, allowed = replace(self._runtime, scheduler=None), allowed_by(self)
        yield (analysis := Analysis(self._models, Findings(), runtime, outcome, allowed))
        analysis.findings.judge(analysis.allowed)
        warn_of(analysis.findings, analysis.allowed, 4)

    @property
    def _models(self) -> list[Model]:
        if not self._fitted:
            raise InputError("This DRRF is not fitted. Call fit or load first.")
        return self._fitted

    @property
    def _model(self) -> Model:
        return self._models[0]

    def _adopt(self, models: list[Model], source: Any = None) -> Self:
        paths = [os.fspath(source)] if isinstance(source, str | os.PathLike) else []
        self._access = Access.of(paths)
        self._fitted, first = models, models[0]
        self.choices_, self.contrasts_ = first.record.choices, first.schema.contrasts
        self.outcomes_ = [model.schema.outcome for model in models]
        findings = by_outcome({m.schema.outcome: Findings(m.record.findings) for m in models})
        self.notices_, self.warnings_ = findings.notices, findings.warnings
        return self

    @property
    def _specification(self) -> Specification:
        return Specification(**{f.name: getattr(self, f.name) for f in fields(Specification)})

    @property
    def _runtime(self) -> Runtime:
        """Count negative jobs as scikit-learn does: -1 is all cores, and -2 all but one."""
        runtime = Runtime(**{f.name: getattr(self, f.name) for f in fields(Runtime)})
        if isinstance(self.jobs, Integral) and self.jobs < 0:
            runtime.jobs = max(1, allowed_cores() + 1 + int(self.jobs))
        return runtime
