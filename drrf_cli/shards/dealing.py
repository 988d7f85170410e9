"""Which shard each row goes to. That follows from the row alone, and never from the machine."""

import zlib
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.columns import label_key
from drrf_cli.files.readers.batches import stream_bytes
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.stored import StoredTable, among_blanks, read_stream
from drrf_cli.files.value_labels import label_texts
from drrf_cli.learners.crossfit import LEAST_FOLDS
from drrf_cli.seeds import Stream, child_seed

# A table is large past so many rows, or past so many cells if it has the rows for two shards. Up
# to there a fit in memory takes about 3 GB at most.
LARGE_ROWS, LARGE_CELLS = 1_000_000, 30_000_000
# Larger shards learn better nuisances, and take more memory: about a gigabyte at these sizes.
SHARD_CELLS, LEAST_SHARD_ROWS, MOST_SHARD_ROWS = 11_000_000, 50_000, 250_000
MANY_SHARDS, HALVED_ROWS = 8, 200_000  # Bayesian MARS could not use more than half of these rows.
WHOLE_SHARE = 0.005  # A group stays whole up to this share of a shard. Larger ones are spread.
PIECE_CELLS = 24_000_000  # That are read at once. Fewer would make more tasks for a scheduler.
SAMPLING, DEALING, POOLING = range(3)  # Each has random numbers of its own.


def is_large(rows: int, columns: int) -> bool:
    return rows > LARGE_ROWS or (rows * columns > LARGE_CELLS and rows > 2 * LEAST_SHARD_ROWS)


def shard_count(rows: int, width: int) -> int:
    size = min(max(SHARD_CELLS // max(width, 1), LEAST_SHARD_ROWS), MOST_SHARD_ROWS)
    return -(-rows // size) if is_large(rows, width) else 1


def fold_count(rows: int, shards: int) -> int:
    """Choose the folds in each shard. With many large shards, two give enough fits and rows."""
    return 2 if shards >= MANY_SHARDS and rows > shards * HALVED_ROWS else LEAST_FOLDS


def pieces_of(table: StoredTable, columns: list[int]) -> list[range]:
    return table.pieces(max(PIECE_CELLS // len(columns), 1))


def scrambled(numbers: Array, seed: int, purpose: int) -> Array:
    """Hash numbers into random ones of 63 bits, by SplitMix64's last step."""
    bits = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits += child_seed(seed, Stream.DEALING, purpose).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(1)).astype(np.int64)


def label_numbers(sheet: Sheet, column: int) -> Array:
    """Number each cell's label, alike in any shard and any format, and below any row's number."""
    labels, places = arrow.distinct(label_texts(sheet, column))
    return np.array([-zlib.crc32(label_key(x).encode()) for x in labels], np.int64)[places]


def packed(sheet: Sheet, columns: list[int], index: Array) -> pa.Table:
    """Return the cells at some rows, with the rows' numbers last."""
    cells = arrow.take(sheet.table.select(columns), index)
    return cells.append_column("", arrow.from_numpy(sheet.rows[index]))


def unpacked(cuts: list[bytes], columns: list[int], schema: pa.Schema, reading: Reading) -> Sheet:
    *cells, rows = pa.concat_tables(map(read_stream, cuts)).columns
    by_place = dict(zip(columns, cells, strict=True))
    return among_blanks(schema, by_place, arrow.to_integers(rows), reading.apart())


@dataclass(kw_only=True)
class Dealer:
    count: int
    seed: int
    used: list[int]
    surveyed: list[int]  # Further columns that the first shard gets, to recognise the study by.
    key: int | None  # The column whose groups stay whole,
    large: Array  # but for those with these `label_numbers`.
    total_row: int | None  # Its number. It goes nowhere.
    schema: pa.Schema
    reading: Reading

    def columns(self, shard: int) -> list[int]:
        return self.used + self.surveyed * (shard == 0)

    def cut(self, piece: range, table: StoredTable) -> list[bytes]:
        """Cut a piece of the table into each shard's rows."""
        keys = [] if self.key is None else [self.key]
        sheet = table.sheet(piece, sorted({*self.columns(0), *keys}))
        numbers = sheet.rows
        for key in keys:
            labels = label_numbers(sheet, key)
            numbers = np.where(np.isin(labels, self.large), numbers, labels)
        shards = scrambled(numbers, self.seed, DEALING) % self.count
        shards[sheet.rows == self.total_row] = self.count
        order = np.argsort(shards, kind="stable")
        first, *ends = np.cumsum(np.bincount(shards, minlength=self.count))[: self.count].tolist()
        others = packed(sheet, self.used, order[first:])
        cuts = [packed(sheet, self.columns(0), order[:first])]
        cuts += [others[a - first : b - first] for a, b in zip([first, *ends], ends, strict=False)]
        return [bytes(stream_bytes(cut)) for cut in cuts]

    def sheet(self, cuts: list[bytes], shard: int) -> Sheet:
        return unpacked(cuts, self.columns(shard), self.schema, self.reading)
