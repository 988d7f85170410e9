"""A first look at a large table, through a random sample of its rows, to plan its shards.

A shard compares rows within groups, and finds panels, repeated users and copies, only if it has
their rows together.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array, is_nested, ranks
from drrf_cli.checks.recognition.survey import Column, read_cells
from drrf_cli.columns.design import Shard
from drrf_cli.columns.fixed_roles import amounts_to_total, leaves_out_total
from drrf_cli.columns.groups import MANY_LEVELS
from drrf_cli.columns.names import names_a_label
from drrf_cli.columns.outliers import LEAST_TERMS, find_total
from drrf_cli.columns.roles import Roles
from drrf_cli.columns.schema import MAX_KEPT_LEVELS, fit_encoding
from drrf_cli.columns.screening import ID_SHARE
from drrf_cli.files.columns import CATEGORY, column_kind, read_column
from drrf_cli.files.readers.batches import stream_bytes
from drrf_cli.files.sheet import Sheet
from drrf_cli.files.stored import StoredTable
from drrf_cli.findings import Findings, InputError
from drrf_cli.limits import LIMITS, SIZE_REMEDY, enforce
from drrf_cli.shards import dealing
from drrf_cli.shards.dealing import Dealer, label_numbers, packed, scrambled, unpacked
from drrf_cli.shards.stores import Store
from drrf_cli.wording import counted, quote

LEAST_PAIRS = 10
LEAST_LARGE = 5  # Rows of a group in the sample. Fewer say little of its size.
CLEAR = 4  # Standard errors, by which rows of one group must be more alike than near ones.
MOST_RIVALS = 8  # Each is compared with each of the others.
# Groups that are spread, and hold over this share of the rows, need so many rows in each shard.
# Then nine in ten still offer a comparison.
SPREAD_SHARE, LEAST_GROUP_ROWS = 0.1, 5

# Of each arm, and with an unusual outcome, that a shard can learn from. An arm with fewer than the
# second in the whole sample is taken for a slip, which the shard that meets it will name.
LEAST_RARE_ROWS, STRAY_ROWS = 100, 10
SURVEYED_CELLS = 40_000_000  # In the first shard, with the columns that the command does not use.


@dataclass
class SmallGroups:
    column: Column
    rows: Array  # Whether each row of the sample is in one.
    size: float  # Of a typical row's group, in the whole table.
    likeness: float  # Within them, of the treatment or the outcome, in standard errors.

    def holds(self, other: "SmallGroups") -> bool:
        return is_nested(other.column.groups[other.rows], self.column.groups[other.rows])

    def is_adjusted_for(self, roles: Roles) -> bool:
        """Tell from the sample whether rows will be compared within these groups."""
        place = self.column.place
        is_id = self.size * ID_SHARE < 1 and place not in roles.named | roles.categorical
        is_sure = self.column.kind == CATEGORY and not is_id
        return place in roles.controls and (is_sure or self.likeness > CLEAR)


def small_groups(
    column: Column, responses: list[Array], share: float, most: float, order: Array
) -> SmallGroups | None:
    """Find a column's groups of at most `most` rows in all, from a sample of that `share` of the
    rows, which `order` shuffles."""
    sizes = np.bincount(column.groups)[column.groups]
    small = sizes <= max(most * share, LEAST_LARGE)
    if np.count_nonzero(sizes[small] > 1) < 2 * LEAST_PAIRS:
        return None
    order = order[small[order]]
    order = order[np.argsort(column.groups[order], kind="stable")]
    is_same, likeness = np.diff(column.groups[order]) == 0, 0.0
    for values in responses if np.count_nonzero(~is_same) >= LEAST_PAIRS else ():
        products = values[order[1:]] * values[order[:-1]]
        same, near = products[is_same], products[~is_same]
        if error := np.sqrt(products.var() * (1 / len(same) + 1 / len(near))):
            likeness = max(likeness, float((same.mean() - near.mean()) / error))
    return SmallGroups(column, small, 1 + float(np.mean(sizes[small] - 1)) / share, likeness)


def choose_key(
    found: list[SmallGroups], roles: Roles
) -> tuple[SmallGroups | None, list[SmallGroups]]:
    """Choose the groups that keep most others whole, and those that they do not but should."""

    def rank(groups: SmallGroups) -> tuple[bool, bool, float]:
        column = groups.column
        is_label = column.kind == CATEGORY or names_a_label(column.name)
        is_label |= column.place == roles.single.get("cluster")
        return groups.is_adjusted_for(roles), groups.likeness > CLEAR, is_label / groups.size

    wanted = sorted((g for g in found if any(rank(g))), key=rank, reverse=True)[:MOST_RIVALS]
    if not wanted:
        return None, []
    key = max(wanted, key=lambda g: tuple(np.sum([rank(x)[:2] for x in wanted if g.holds(x)], 0)))
    spread = (g for g in wanted if g.is_adjusted_for(roles) and g.rows.mean() > SPREAD_SHARE)
    return key, [groups for groups in spread if not key.holds(groups)]


def most_shards(groups: SmallGroups) -> int:
    """Count the shards that these groups can be spread over."""
    return int((groups.size - 1) / (LEAST_GROUP_ROWS - 1))


@dataclass
class Largest:
    """Enough of a column to tell whether a row holds its total."""

    values: Array
    rows: Array
    rest: float

    @classmethod
    def of(cls, values: Array, rows: Array, rest: float = 0.0) -> "Largest":
        values = np.nan_to_num(values)
        top = np.argpartition(-np.abs(values), min(LEAST_TERMS, len(values) - 1))[: LEAST_TERMS + 1]
        return cls(values[top], rows[top], rest + np.delete(values, top).sum())

    def __add__(self, other: "Largest") -> "Largest":
        values, rows = np.append(self.values, other.values), np.append(self.rows, other.rows)
        return Largest.of(values, rows, self.rest + other.rest)


def scout_piece(
    piece: range, table: StoredTable, columns: list[int], roles: Roles, seed: int, step: int
) -> tuple[bytes, dict[int, Largest]]:
    sheet = table.sheet(piece, columns)
    some = np.flatnonzero(scrambled(sheet.rows, seed, dealing.SAMPLING) % step == 0)
    largest = {c: Largest.of(values, sheet.rows) for c, values in amounts_to_total(sheet, roles)}
    return bytes(stream_bytes(packed(sheet, columns, some))), largest


def scout(
    table: StoredTable, store: Store, columns: list[int], roles: Roles, seed: int, step: int
) -> tuple[Sheet, int | None]:
    """Sample one row in `step`, and find the number of any row of totals."""
    cuts, largest = [], dict[int, Largest]()
    pieces = dealing.pieces_of(table, columns)
    for cut, found in store.read(scout_piece, pieces, table, columns, roles, seed, step):
        cuts.append(cut)
        largest |= {c: largest[c] + more if c in largest else more for c, more in found.items()}
    sample = unpacked(cuts, columns, table.schema, table.reading)
    for column, values in largest.items():
        if (place := find_total(values.values, values.rest)) is not None:
            if not leaves_out_total(
                row := int(values.rows[place]), sample.names[column], table.reading
            ):
                break
            for index in np.flatnonzero(sample.rows == row):
                sample = sample.without(int(index))
            return sample, row
    return sample, None


def readable(sample: Sheet, columns: list[int], roles: Roles) -> dict[int, Column]:
    """Read the columns that can be read. A shard will refuse the others."""
    found = {}
    for place in columns:
        with suppress(InputError, pa.ArrowException):
            kind = CATEGORY if place in roles.categorical else column_kind(sample, place, False)
            found[place] = read_cells(sample, place, kind)
    return found


def width_of(columns: dict[int, Column], roles: Roles) -> int:
    """Estimate how many features the covariates make. Many levels of a control become groups."""
    width = 0
    for place in roles.targets + roles.controls:
        column = columns.get(place)
        levels = column.levels if column and column.kind == CATEGORY else 1
        is_target = place in roles.targets
        width += min(levels, MAX_KEPT_LEVELS) if is_target or levels <= MANY_LEVELS else 1
    return width


def rare_rows(columns: dict[int, Column], roles: Roles) -> dict[str, int]:
    """Count, by what they are, the sample's rows that a shard could have too few of."""
    checked = [place for role, place in roles.single.items() if roles.declared[role].kind]
    found = {}
    for column in filter(None, map(columns.get, [*roles.outcome_columns, *checked])):
        sizes = np.bincount(column.groups[~np.isnan(column.values)], minlength=1)
        found[f"rows with an unusual {quote(column.name)}"] = max(sizes.sum() - sizes.max(), 1)
        is_arms = column.place == roles.single["treatment"] and len(sizes) <= LIMITS["arms"]
        if is_arms and (sizes >= STRAY_ROWS).any():
            found["rows of the rarest treatment"] = sizes[sizes >= STRAY_ROWS].min()
    return found


def sound_count(count: int, limits: dict[str, int], findings: Findings) -> int:
    """Lower the count of shards to what is sound. `limits` has the most that each thing allows."""
    reason = min(limits, key=limits.__getitem__, default="")
    if not reason or (most := max(limits[reason], 1)) >= count:
        return count
    findings.notice(
        "few_shards",
        f"The fit uses only {counted(most, 'shard')}, and so more memory: smaller ones would hold "
        f"too few {reason}.",
    )
    return most


def responses_of(columns: dict[int, Column], roles: Roles) -> list[Array]:
    found = filter(None, map(columns.get, (roles.single["treatment"], roles.outcome_columns[0])))
    return [ranks(column.groups) / len(column.groups) - 0.5 for column in found]


def plan_shards(table: StoredTable, store: Store, roles: Roles, seed: int) -> tuple[Dealer, Shard]:
    """Plan how rows are dealt, and what each shard is told of the others."""
    rows, schema = len(table), table.schema
    used = sorted({*roles.outcome_columns, *roles.single.values(), *roles.targets, *roles.controls})
    step = dealing.shard_count(rows, len(used))
    unused = sorted({*range(len(schema))} - {*used})
    unused.sort(key=lambda place: pa.types.is_floating(schema.field(place).type))
    surveyed = unused[: max(SURVEYED_CELLS * step // rows - len(used), 0)]
    sample, total_row = scout(table, store, used + surveyed, roles, seed, step)

    columns, share = readable(sample, used + surveyed, roles), len(sample) / rows
    count = dealing.shard_count(rows, width := width_of(columns, roles))
    with_roles = {*roles.outcome_columns, *roles.single.values()} - {roles.single.get("cluster")}
    shared = responses_of(columns, roles), share, dealing.WHOLE_SHARE * rows / count
    order = np.random.default_rng(0).permutation(len(sample))
    others = (column for place, column in columns.items() if place not in with_roles)
    found = (small_groups(column, *shared, order) for column in others)
    key, spread = choose_key([*filter(None, found)], roles)
    limits = {k: int(n / share / LEAST_RARE_ROWS) for k, n in rare_rows(columns, roles).items()}
    for groups in spread:
        name = quote(groups.column.name)
        limits[f"comparisons within groups of {name}"] = most_shards(groups)
    count = sound_count(count, limits, table.reading.findings)
    enforce("rows × encoded features", width * rows // count, "The table", SIZE_REMEDY)

    levels = {}
    for place in roles.targets:
        if (cells := read_column(sample, place, place in roles.categorical)).kind == CATEGORY:
            levels[sample.names[place]] = fit_encoding(sample.names[place], cells)[0]
    dealer = Dealer(
        count=count,
        seed=seed,
        used=used,
        surveyed=surveyed,
        key=key.column.place if key else None,
        large=np.unique(label_numbers(sample, key.column.place)[~key.rows] if key else []),
        total_row=total_row,
        schema=schema,
        reading=replace(table.reading.apart(), settled=sample.reading.settled, filtered=0),
    )
    return dealer, Shard(count=count, folds=dealing.fold_count(rows, count), levels=levels)
