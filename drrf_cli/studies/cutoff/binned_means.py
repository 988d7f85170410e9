"""The means and lines from which a discontinuity is drawn, with no adjustment for covariates."""

import numpy as np

from drrf_cli.columns.design import Design
from drrf_cli.columns.schema import MIN_LEVEL_ROWS
from drrf_cli.studies.cutoff.density import histogram_edges
from drrf_cli.studies.cutoff.local_linear import Running, Window
from drrf_cli.studies.cutoff.record import Side

SHOWN_BANDWIDTHS = 3
MOST_BINS, BIN_ROWS = 24, 15  # On a side. Finer bins would show more noise than shape.


def side_records(design: Design, running: Running, window: Window) -> list[Side]:
    reach = min(SHOWN_BANDWIDTHS * window.bandwidth, running.distance.max())
    count = np.clip(np.sum(running.distance <= reach) / (2 * BIN_ROWS), 5, MOST_BINS)
    columns = [design.outcome, design.treatment.values]
    lines, records = [window.lines(values[window.index]) for values in columns], []
    for number, edges in enumerate(histogram_edges(running, reach, count)):
        side = running.sides[number]
        distance, weights = running.distance[side], running.weights[side]
        counts = np.histogram(distance, edges)[0]
        shown = counts >= min(MIN_LEVEL_ROWS, counts.max())  # A report gives no single row away.
        total, *sums = (
            np.histogram(distance, edges, weights=weights * values)[0][shown]
            for values in (1.0, distance, *(column[side] for column in columns))
        )
        offsets, outcome, treatment = np.array(sums) / total
        records.append(
            Side(
                rows=len(window.rows.sides[number]),
                offsets=(offsets * (2 * number - 1)).tolist(),
                counts=counts[shown].tolist(),
                outcome=outcome.tolist(),
                treatment=treatment.tolist(),
                outcome_line=lines[0][number].tolist(),
                treatment_line=lines[1][number].tolist(),
            )
        )
    return records
