"""Gathering the targets and the controls of a fit, less the controls that cannot help."""

from collections import defaultdict
from collections.abc import Iterable

from drrf_cli.columns.column_reader import Covariate, Found
from drrf_cli.columns.design import Counted
from drrf_cli.columns.groups import Grouping
from drrf_cli.columns.roles import Roles
from drrf_cli.findings import Findings
from drrf_cli.limits import SIZE_REMEDY, enforce, enforce_features
from drrf_cli.wording import listing


class Gathered:
    def __init__(self, names: list[str], roles: Roles, findings: Findings) -> None:
        self.names, self.roles, self.findings = names, roles, findings
        self.covariates: list[Covariate] = []
        self.groupings: list[Grouping] = []
        self.counters: dict[str, Counted] = {}
        self.left_out: dict[str, list[str]] = defaultdict(list)

    def add_all(self, results: Iterable[Found], rows_held: int) -> None:
        """`results` has the targets, then the controls."""
        columns, digests, width = self.roles.targets + self.roles.controls, set(), 0
        for column, found in zip(columns, results, strict=True):
            if found.digest and found.digest in digests and column not in self.roles.targets:
                found = Found(left_out="they repeat another column")
            self.findings.add(found.findings)
            if found.left_out:
                self.left_out[found.left_out].append(self.names[column] or f"column {column + 1}")
            if found.counter is not None:
                self.counters[self.names[column]] = found.counter
            if found.grouping:
                self.groupings.append(found.grouping)
            if found.covariate:
                width += found.covariate.encoding.width
                enforce_features(width)
                enforce("rows × encoded features", width * rows_held, "The table", SIZE_REMEDY)
                digests.add(found.digest)
                self.covariates.append(found.covariate)

    def report_left_out(self, adjusted: list[str]) -> None:
        for reason, names in self.left_out.items():
            if names := [name for name in names if name not in adjusted]:
                self.findings.notice(
                    "controls_left_out",
                    f"Left out of the controls, since {reason}: {listing(names, 12)}.",
                    *names,
                )
