"""The estimator, in scikit-learn's style. It needs scikit-learn only to fit."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pyarrow as pa

from drrf_cli.api.analysis import Analysis
from drrf_cli.api.parameters import Parameters
from drrf_cli.arrays import Array
from drrf_cli.files.destinations import Outputs
from drrf_cli.files.protection import MODEL, PAGE, Access
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import DrrfWarning, Findings, InputError, by_outcome
from drrf_cli.model import results
from drrf_cli.model.file import read_model, write_model
from drrf_cli.model.model import Model
from drrf_cli.model.queries import ModelReader
from drrf_cli.specification import Columns, allowed_by

if TYPE_CHECKING:
    from drrf_cli.analysis.policy.stakes import Cost


def warn_of(findings: Findings, allowed: frozenset[str], depth: int) -> None:
    for message in findings.allowing(allowed).warnings:
        warnings.warn(message, DrrfWarning, stacklevel=depth + 1)


@dataclass(kw_only=True, eq=False)
class DRRF(Parameters):
    """An Automatic Doubly Robust Forest.

    Parameters are the options of `drrf fit`, and two more: `outcome_model`, any scikit-learn
    regressor, and `moment`, a linear functional `moment(g, treatment, data)`. Data may be a path,
    a data frame, an Arrow table or a dict of columns. See docs/python.md.
    """

    _loaded: ClassVar[Any] = None  # A loaded model's estimand, which may lack its callables.
    _access: ClassVar[Access] = Access()  # That of the file that its rows came from.

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def fit(self, data: Any) -> Self:
        """Sets `outcomes_`, `contrasts_`, `choices_`, `notices_` and `warnings_`."""
        from drrf_cli.fit import fit_table

        if self._loaded and (reason := self._loaded.refusal_to_refit(self._runtime)):
            raise InputError(reason)
        models = fit_table(self._specification, self._runtime, data, reading := Reading())
        warn_of(reading.findings, reading.allowed, 2)
        return self._adopt(models, data)

    def predict(self, data: Any, outcome: str | None = None) -> Array:
        """The effect at each row; with several outcomes or arms, rows × their effects."""
        with self._asking(outcome) as analysis:
            effect = analysis.predict()(self._targets(data, analysis))["effect"]
        return effect[0] if len(effect) == 1 else effect.T

    def ci(
        self,
        data: Any,
        level: float = 0.95,
        uniform: bool = False,
        overlap: bool = False,
        outcome: str | None = None,
    ) -> pa.Table:
        """The columns that `drrf ci` adds."""
        with self._asking(outcome) as analysis:
            targets = self._targets(data, analysis)
            critical = analysis.critical(level, (lambda: [targets]) if uniform else None)
            answers = analysis.ci(critical, overlap)(targets)
            return results.result_table(
                results.labels_of(analysis.models), [], answers, analysis.findings
            )

    def explain(self, data: Any, overlap: bool = False, outcome: str | None = None) -> pa.Table:
        """The columns that `drrf explain` adds."""
        with self._asking(outcome) as analysis:
            answers = analysis.explain(overlap)(self._targets(data, analysis))
            return results.result_table(
                results.labels_of(analysis.models), [], answers, analysis.findings
            )

    def scores(self, outcome: str | None = None) -> pa.Table:
        """The table of `drrf scores`."""
        with self._asking(outcome) as analysis:
            return pa.concat_tables(results.scores_tables(analysis.models, analysis.findings))

    def summary(
        self, by: Columns = None, level: float = 0.95, outcome: str | None = None
    ) -> pa.Table:
        """The table of `drrf summary`."""
        with self._asking(outcome) as analysis:
            return analysis.summary(by, level).table

    def curve(
        self,
        along: Columns = None,
        level: float = 0.95,
        uniform: bool = False,
        outcome: str | None = None,
    ) -> pa.Table:
        """The table of `drrf curve`."""
        with self._asking(outcome) as analysis:
            return analysis.curve(along, level, uniform).table

    def policy(
        self,
        data: Any = None,
        *,
        cost: "Cost" = None,
        budget: float | None = None,
        depth: int | None = None,
        minimize: bool = False,
        level: float = 0.95,
        outcome: str | None = None,
        value: float | str | None = None,
        maximize: bool = False,
    ) -> pa.Table:
        """The table of `drrf policy`, or with `data` the column that it adds."""
        from drrf_cli.api.deciding import assigned_table, choose_policy, value_policy

        with self._asking(outcome) as analysis:
            stakes = {"value": value, "cost": cost, "budget": budget, "minimize": minimize}
            chosen = choose_policy(analysis, level, **stakes, maximize=maximize, depth=depth)
            if data is None:
                return value_policy(analysis, chosen, level).table
            return assigned_table(chosen, data)

    def evaluate(
        self, data: Any, level: float = 0.95, outcome: str | None = None, ranking: str | None = None
    ) -> pa.Table:
        """The table of `drrf evaluate`."""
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
        """The table of `drrf sensitivity`."""
        asked = {"outcome_share": outcome_share, "treatment_share": treatment_share}
        with self._asking(outcome) as analysis:
            reading = analysis.reading()
            return analysis.sensitivity(benchmark, data, reading, **asked, by=by, level=level).table

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        cost: "Cost" = None,
        budget: float | None = None,
        minimize: bool = False,
        outcome: str | None = None,
        value: float | str | None = None,
        maximize: bool = False,
    ) -> None:
        """Write the page of `drrf report`."""
        from drrf_cli.api.deciding import write_report

        with Outputs() as outputs:
            destination = outputs.add(os.fspath(path), PAGE, holds_rows=False)
            with self._asking(outcome) as analysis:
                stakes = {"value": value, "cost": cost, "budget": budget, "minimize": minimize}
                destination.write(write_report(analysis, **stakes, maximize=maximize))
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
        from drrf_cli.api.exporting import add_export, write_export

        with Outputs() as outputs:
            destination = add_export(outputs, os.fspath(path))
            with self._asking(outcome) as analysis:
                write_export(analysis, destination, table, dialect, policy)
            outputs.commit()

    def info(self, outcome: str | None = None) -> str:
        """The TOML of `drrf info`."""
        from drrf_cli.api.exporting import describe_fit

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
        vars(forest)["_loaded"] = models[0].estimand
        return forest._adopt(models, path)

    def _repr_html_(self) -> str | None:
        """In a notebook, a fitted estimator shows as the table that `drrf fit` prints."""
        from drrf_cli.display.readout import readout_html

        has_scores = hasattr(self, "_fitted") and self._model.training.are_at_hand
        return readout_html(self._models, self.warnings_) if has_scores else None

    @contextmanager
    def _asking(self, outcome: str | None) -> Iterator[Analysis]:
        """Afterward, what was found is refused or warned of."""
        runtime, allowed = replace(self._runtime, scheduler=None), allowed_by(self)
        yield (analysis := Analysis(self._models, Findings(), runtime, outcome, allowed))
        analysis.findings.judge(analysis.allowed)
        warn_of(analysis.findings, analysis.allowed, 4)

    @property
    def _models(self) -> list[Model]:
        if not hasattr(self, "_fitted"):
            raise InputError("This DRRF is not fitted. Call fit or load first.")
        return self._fitted

    @property
    def _model(self) -> Model:
        return self._models[0]

    def _adopt(self, models: list[Model], source: Any = None) -> Self:
        paths = [os.fspath(source)] if isinstance(source, str | os.PathLike) else []
        vars(self)["_access"] = Access.of(paths)
        self._fitted, first = models, models[0]
        self.choices_, self.contrasts_ = first.record.choices, first.schema.contrasts
        self.outcomes_ = [model.schema.outcome for model in models]
        found = by_outcome({m.schema.outcome: Findings(m.record.findings) for m in models})
        self.notices_, self.warnings_ = found.notices, found.warnings
        return self

    def _targets(self, data: Any, analysis: Analysis) -> Array:
        reader, wanted = ModelReader(analysis.models), analysis.model.schema.target_names
        targets = reader.encode(read_whole(data, wanted, analysis.reading()))
        reader.report(analysis.findings)
        return targets
