"""Another ranking of new rows, such as another model's, beside the model's own."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.analysis.evaluation import Evaluation
from drrf_cli.analysis.targeting import targeting_lines, targeting_scores
from drrf_cli.arrays import Array
from drrf_cli.files.columns import CATEGORY, read_column
from drrf_cli.files.sheet import Sheet, find_column, fold
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.training import Training
from drrf_cli.model.model import Model
from drrf_cli.wording import listing, quote

# A ranking is taken to have steered the treatment if its correlation with the rows' weights passes
# both of these: the first in standard errors, and the second since an estimated weight has some.
CLEAR_STEERING, LARGE_STEERING = 3.5, 0.1


def in_sections(name: str, lines: list[Line]) -> list[Line]:
    return [replace(line, section=line.section.replace("targeting", name)) for line in lines]


@dataclass
class Ranking:
    name: str
    sheet: Sheet
    values: Array  # At the sheet's rows. The greatest is to be treated first.

    @classmethod
    def read(cls, name: str, sheet: Sheet, model: Model) -> "Ranking":
        column = find_column(sheet.names, name, sheet.reading.label)
        if fold(name) in map(fold, (model.schema.outcome, model.schema.treatment)):
            raise InputError(f"--ranking must be known before the treatment, unlike {quote(name)}.")
        cells = read_column(sheet, column, numeric_role=True).as_numbers()
        if cells.kind == CATEGORY:
            raise InputError(
                f"--ranking needs numbers, the greatest first, but {quote(name)} is text."
            )
        return cls(sheet.names[column], sheet, cells.values)

    def at(self, rows: Array) -> Array:
        values = self.values[np.searchsorted(self.sheet.rows, rows)]
        if len(blank := np.unique(rows[np.isnan(values)])):
            raise InputError(
                f"{quote(self.name)} is blank in row {listing(blank.tolist(), 3, quoted=False)}. "
                "--ranking must place every row: give those a low number, or drop them."
            )
        return values

    def compare(
        self, found: Evaluation, scored: Training, place: int, effects: Array, level: float
    ) -> Evaluation:
        """Both are judged on the same scores, so the difference has a paired standard error."""
        score, kept = scored.score(place).compared_part()
        own = effects[kept] * (not np.isnan(found.slope.estimate))
        ours, theirs = (
            targeting_scores(priorities, score.numerator, score.weights)
            for priorities in (own, self.at(scored.rows)[kept])
        )
        differences = targeting_lines(ours - theirs, score, level)
        differences[0] = score.of(ours[0] - theirs[0]).jackknife().line("targeting", "autoc", level)
        lines = in_sections("ranking", targeting_lines(theirs, score, level))
        return replace(found, ranking=[*lines, *in_sections("difference", differences)])

    def check(self, scored: Training, place: int, findings: Findings) -> None:
        """Weights that compare arms balance whatever the treatment does not depend on."""
        score, kept = scored.score(place).compared_part()
        ties, counts = np.unique(
            self.at(scored.rows)[kept], return_inverse=True, return_counts=True
        )[1:]
        ranks, weights = (np.cumsum(counts) - counts / 2)[ties], scored.representer[place, kept]
        if not (ranks.std() > 0 and weights.std() > 0):
            return
        ranks = ranks - np.average(ranks, weights=score.weights)
        link = score.of(ranks * weights / (ranks.std() * weights.std())).jackknife()
        if abs(link.value) > max(CLEAR_STEERING * link.error, LARGE_STEERING):
            findings.report(
                "ranking_confounds",
                f"{quote(self.name)} goes with the treatment, beyond what the controls explain. If "
                "it decided who was treated, it is a confounder, and all these figures are biased. "
                "Fit with it among the controls, or evaluate on rows that were treated at random.",
                self.name,
            )
