"""One shard's scored rows as a Parquet file, and back. See docs/model-format.md."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.inference.score import Scores
from drrf_cli.inference.training import Training

Columns = dict[str, Array]

ROWS, KEYS = "row", "cluster"
BY_CONTRAST = ("representer", "residual", "effect", "std_error")
OF_A_SCORE = ("numerator", "denominator", "weights", "extrapolated")
SAME_AS = b"same_as"  # In the file's metadata: the columns that are left out as copies of others.
GROUP_ROWS = 16_384  # Fewer would let `scores` skip more of what it does not need, and be slower.
PROBES = 16  # Values by which columns are told apart, before they are compared in full.


def columns_of(outcome: int, training: Training) -> Iterator[tuple[str, Array]]:
    yield f"{outcome}/treatment", training.treatment
    yield f"{outcome}/outcome", training.outcome
    for number, values in enumerate(training.targets):
        yield f"{outcome}/target/{number}", values
    for contrast, scores in enumerate(training.scores):
        for name in BY_CONTRAST:
            yield f"{outcome}/{contrast}/{name}", getattr(training, name)[contrast]
        for label, score in scores.items():
            for name in OF_A_SCORE:
                if np.ndim(values := getattr(score, name)):
                    yield f"{outcome}/{contrast}/scores/{label}/{name}", values


def shard_bytes(outcomes: list[Training], keys: Array) -> bytes:
    """Write a shard in the order of the input's rows. `keys` mark clusters, in every shard
    alike."""
    import pyarrow.parquet

    order = np.argsort(outcomes[0].rows)
    kept: Columns = {ROWS: outcomes[0].rows.astype(np.int64)[order], KEYS: keys[order]}
    same_as, probed = {}, dict[bytes, list[str]]()
    for outcome, training in enumerate(outcomes):
        for name, values in columns_of(outcome, training):
            values = np.asarray(values, float)[order]
            alike = probed.setdefault(values[:PROBES].tobytes(), [])
            if equal := [other for other in alike if np.array_equal(kept[other], values, True)]:
                same_as[name] = equal[0]
            else:
                kept[name] = values
                alike.append(name)
    arrays, sink = [*map(arrow.from_numpy, kept.values())], pa.BufferOutputStream()
    table = pa.Table.from_arrays(arrays, [*kept], metadata={SAME_AS: json.dumps(same_as)})
    pyarrow.parquet.write_table(table, sink, GROUP_ROWS, use_dictionary=False)
    return bytes(sink.getvalue())


def read_columns(reader: Any, outcome: int, rows: range | None = None) -> Columns:
    """Read one outcome's columns, at the rows whose numbers in the input are given, or else at
    all."""
    names, groups = reader.schema_arrow.names, range(reader.num_row_groups)
    sources = {name: name for name in names} | json.loads(reader.schema_arrow.metadata[SAME_AS])
    of_outcome = {k.partition("/")[2]: v for k, v in sources.items() if k.startswith(f"{outcome}/")}
    stored = [ROWS, KEYS, *dict.fromkeys(of_outcome.values())]
    if rows is not None:
        spans = [reader.metadata.row_group(group).column(0).statistics for group in groups]
        ends = np.searchsorted([span.max for span in spans[:-1]], [rows.start, rows.stop])
        groups = range(ends[0], ends[1] + 1)
    table = reader.read_row_groups([*groups], [*map(names.index, stored)], use_threads=False)
    found = {name: arrow.to_integers(table.column(name)) for name in stored[:2]}
    floats = {name: arrow.to_floats(arrow.plain(table.column(name))) for name in stored[2:]}
    found |= {name: floats[source] for name, source in of_outcome.items()}
    if rows is None:
        return found
    return at_rows(found, slice(*np.searchsorted(found[ROWS], [rows.start, rows.stop])))


def at_rows(columns: Columns, index: Array | slice) -> Columns:
    """Take some rows. Columns that are one array stay so."""
    taken = {key: values[index] for key, values in {id(v): v for v in columns.values()}.items()}
    return {name: taken[id(values)] for name, values in columns.items()}


def stack_columns(each: list[Columns]) -> Columns:
    """Stack the shards' columns, of which only some may mark extrapolated rows."""
    stacked: dict[tuple[int, ...], Array] = {}
    found = {}
    for name in dict.fromkeys(name for columns in each for name in columns):
        if (key := tuple(id(columns.get(name)) for columns in each)) not in stacked:
            stacked[key] = np.concatenate([c.get(name, np.zeros(len(c[ROWS]))) for c in each])
        found[name] = stacked[key]
    return found


def as_training(columns: Columns, clusters: Array, totals: list[Scores]) -> Training:
    """Make scores of the columns. `totals` give each its label, and what it has beside arrays."""

    def scores(contrast: int) -> Iterator[tuple[str, Any]]:
        for label, total in totals[contrast].items():
            stem = f"{contrast}/scores/{label}/"
            stored: dict[str, Any] = {
                n: columns[stem + n] for n in OF_A_SCORE if stem + n in columns
            }
            stored["extrapolated"] = (
                stored["extrapolated"] > 0 if "extrapolated" in stored else None
            )
            yield label, replace(total, **stored, clusters=clusters, sizes=None)

    contrasts = range(len(totals))
    targets = [values for name, values in columns.items() if name.startswith("target/")]
    return Training(
        scores=[dict(scores(contrast)) for contrast in contrasts],
        rows=columns[ROWS],
        treatment=columns["treatment"],
        outcome=columns["outcome"],
        targets=np.reshape(
            [columns[f"target/{n}"] for n in range(len(targets))], (len(targets), len(clusters))
        ),
        **{name: np.array([columns[f"{c}/{name}"] for c in contrasts]) for name in BY_CONTRAST},
    )
