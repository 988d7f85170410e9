"""Parameters by scikit-learn's conventions, without importing it until it asks."""

from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Self

from drrf_cli.findings import InputError
from drrf_cli.specification import Runtime, Specification
from drrf_cli.wording import quote
from drrf_cli.workers.threads import allowed_cores


@dataclass(kw_only=True, eq=False)
class Parameters(Runtime, Specification):
    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = {field.name: getattr(self, field.name) for field in fields(self)}
        if deep and self.outcome_model is not None:
            params |= {f"outcome_model__{k}": v for k, v in self.outcome_model.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Nested parameters are set last, so that they go to a model given in the same call."""
        nested, regressor = {}, params.get("outcome_model", self.outcome_model)
        for name, value in params.items():
            if name.startswith("outcome_model__") and regressor is not None:
                nested[name.partition("__")[2]] = value
            elif name in self.get_params(deep=False):
                setattr(self, name, value)
            else:
                raise InputError(f"DRRF has no parameter {quote(name)}.")
        if nested:
            regressor.set_params(**nested)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    @property
    def _specification(self) -> Specification:
        return Specification(**{f.name: getattr(self, f.name) for f in fields(Specification)})

    @property
    def _runtime(self) -> Runtime:
        """As in scikit-learn, -1 jobs is all cores and -2 all but one."""
        runtime = Runtime(**{field.name: getattr(self, field.name) for field in fields(Runtime)})
        if isinstance(self.jobs, Integral) and self.jobs < 0:
            runtime.jobs = max(1, allowed_cores() + 1 + int(self.jobs))
        return runtime
