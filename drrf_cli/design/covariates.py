"""Reading the targets and the controls for a fit."""

import hashlib
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.roles import Roles
from drrf_cli.design.schema import MIN_LEVEL_ROWS, Encoding, fit_encoding
from drrf_cli.design.screening import INDEX_NAME, Response, has_id_name, is_id, shares_explained
from drrf_cli.files.columns import CATEGORY, NUMBER, read_column
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings, InputError, counted, listing, quote
from drrf_cli.limits import enforce
from drrf_cli.sample import standardise
from drrf_cli.workers.threads import Workers

COPY, NEAR_COPY = 0.9999, 0.96


@dataclass
class Covariate:
    """One column, read but not yet compared with the others."""

    encoding: Encoding
    values: Array
    standard: Array
    digest: bytes
    findings: Findings


class CovariateReader:
    """Reads the targets and controls, and leaves out controls that cannot help."""

    def __init__(
        self, sheet: Sheet, roles: Roles, index: Array, responses: dict[str, Array]
    ) -> None:
        self.sheet, self.roles, self.index = sheet, roles, index
        self.responses = {role: Response(values) for role, values in responses.items()}
        self.copies = Counter(sheet.names)
        self.encodings: list[Encoding] = []
        self.columns: list[Array] = []
        self.targets: list[Array] = []

    def read_all(self, workers: Workers) -> None:
        columns, findings = self.roles.targets + self.roles.controls, self.sheet.reading.findings
        left_out, digests, width = defaultdict(list), set(), 0
        for column, found in zip(columns, workers.map("Reading", self.read, columns), strict=True):
            is_target = column in self.roles.targets
            if isinstance(found, str) or (found.digest in digests and not is_target):
                reason = found if isinstance(found, str) else "they repeat another column"
                left_out[reason].append(self.sheet.names[column] or f"column {column + 1}")
                continue
            width += max(found.encoding.levels - 1, 1 + found.encoding.has_blanks)
            remedy = "Use fewer controls, or group the levels of large categories."
            enforce("encoded features", width, "The count of covariates and their levels", remedy)
            enforce("rows × encoded features", width * len(self.index), "The table", remedy)
            findings.add(found.findings)
            digests.add(found.digest)
            self.encodings.append(found.encoding)
            self.columns.append(found.standard)
            if is_target:
                self.targets.append(found.values)
        for reason, names in left_out.items():
            findings.notice(f"Left out of the controls, since {reason}: {listing(names, 12)}.")

    def is_implied(self, column: int) -> bool:
        return column not in self.roles.named and column not in self.roles.targets

    def read(self, column: int) -> Covariate | str:
        """The column, or the reason to leave it out."""
        name, findings = self.sheet.names[column], Findings()
        if self.is_implied(column) and INDEX_NAME.fullmatch(name):
            return "they have no name"
        if self.copies[name] > 1:
            raise InputError(
                f"{self.sheet.reading.label} has {self.copies[name]} columns named {quote(name)}. "
                "Rename them, or leave them out with --exclude."
            )
        sheet = replace(self.sheet, reading=replace(self.sheet.reading, findings=findings))
        categorical = column in self.roles.categorical
        cells = read_column(sheet, column, categorical)
        cells = replace(cells, values=cells.values[self.index])
        if self.is_implied(column) and not categorical and is_id(name, cells):
            return "they look like ids (name one in --controls to keep it)"
        remedy = "Group its levels, or leave it out with --exclude."
        enforce("levels", len(cells.labels), f"Column {quote(name)}", remedy)
        encoding, values = fit_encoding(name, cells)
        standard = (values if encoding.levels else standardise(values)[0]).astype(np.float32)
        if (standard == standard[0]).all() or np.isnan(standard).all():
            if column not in self.roles.targets:
                return "all their levels are rare" if encoding.rare else "they are constant"
            findings.warn(
                f"The target {quote(name)} has no two common values, so the effect cannot vary "
                "with it. Drop it from --target."
            )
        self.describe(column, encoding, findings)
        self.check_for_copy(column, encoding, values, findings)
        digest = hashlib.sha256(standard.data).digest() + bytes([bool(encoding.levels)])
        return Covariate(encoding, values, standard, digest, findings)

    def describe(self, column: int, encoding: Encoding, findings: Findings) -> None:
        name = quote(encoding.name)
        if encoding.rare:
            findings.notice(
                f"{name}: pooled {counted(len(encoding.rare), 'rare level')} (under "
                f"{MIN_LEVEL_ROWS} rows, or past the commonest thousand)."
            )
        if encoding.kind == NUMBER and self.is_implied(column) and has_id_name(encoding.name):
            findings.notice(
                f"{name} was read as a quantity. If it labels groups, name it in --categorical, "
                "--cluster or --exclude."
            )
        if (
            encoding.labels
            and all(label.isdigit() for label in encoding.labels)
            and column not in self.roles.categorical
        ):
            findings.notice(f"{name} was read as categories, since its digits are stored as text.")

    def check_for_copy(
        self, column: int, encoding: Encoding, values: Array, findings: Findings
    ) -> None:
        name = quote(encoding.name)
        shares = shares_explained(values, encoding.kind == CATEGORY, list(self.responses.values()))
        for role, share in zip(self.responses, shares, strict=True):
            if share > COPY and self.is_implied(column):
                raise InputError(
                    f"Column {name} is a copy of the {role}. Leave it out with --exclude."
                )
            if share > NEAR_COPY:
                findings.warn(
                    f"{name} nearly reproduces the {role} (R² {share:.3f}). If it is not known "
                    "before the treatment, leave it out with --exclude."
                )
