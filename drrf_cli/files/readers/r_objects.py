"""R's objects, as the library `rdata` parses them. No code in a file is ever run.

Its conversion to pandas is not used: that knows neither dates nor value labels, and fails on a
whole workspace for one object that it does not know.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObjectType, parse_data

from drrf_cli.arrays import Array

NUMERIC = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)


def resolved(node: Any) -> Any:
    return node.referenced_object or node


def whole_sequence(state: Any) -> tuple[Any, Array]:
    """The library's own loses the end of one that counts down, such as 10:1."""
    count, start, step = map(int, state.value)
    info, _ = DEFAULT_ALTREP_MAP[b"compact_intseq"](state)
    return info, (start + step * np.arange(count)).astype(np.int32)


def deferred_text(state: Any) -> tuple[Any, list[Any]]:
    """`as.character` of numbers. The library's own spells NA as a word, and 100000L as 1e+05."""
    source, penalty = state.value
    if source.info.type == RObjectType.INT:
        penalty.value = np.inf  # On exponents.
    numbers = np.ma.filled(source.value.astype(float), np.nan)
    source.value = [float(f"{number:.15g}") for number in numbers]
    info, cells = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for index in np.flatnonzero(np.isnan(numbers)):
        cells[index].value = None
    return info, cells


COMPACT_FORMS = {
    **DEFAULT_ALTREP_MAP,
    b"compact_intseq": whole_sequence,
    b"deferred_string": deferred_text,
    b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
}


@dataclass
class RValue:
    node: Any
    encoding: str  # Of text that does not state its own.

    @property
    def is_numeric(self) -> bool:
        return self.node.info.type in NUMERIC

    @property
    def is_text(self) -> bool:
        return self.node.info.type == RObjectType.STR

    @property
    def is_list(self) -> bool:
        return self.node.info.type == RObjectType.VEC

    def decoded(self, cell: Any) -> str | None:
        if cell.value is None:
            return None
        if cell.info.gp & CharFlags.LATIN1.value:  # R means Windows' wider form of it.
            return cell.value.decode("cp1252", "replace")
        return cell.value.decode("utf-8" if cell.info.gp & CharFlags.UTF8.value else self.encoding)

    def pairs(self, node: Any) -> dict[str, "RValue"]:
        found = {}
        while node is not None and node.info.type == RObjectType.LIST:
            name = self.decoded(resolved(node.tag).value) if node.tag else None
            found[name or ""] = RValue(resolved(node.value[0]), self.encoding)
            node = node.value[1]
        return found

    def attribute(self, name: str) -> "RValue | None":
        return self.pairs(self.node.attributes).get(name)

    def texts(self) -> list[str | None]:
        return list(map(self.decoded, self.node.value)) if self.is_text else []

    def words(self, attribute: str) -> list[str]:
        found = self.attribute(attribute)
        return [text or "" for text in found.texts()] if found else []

    def numbers(self) -> Array:
        return np.ma.filled(self.node.value.astype(float), np.nan)

    def items(self) -> list["RValue"]:
        return [RValue(resolved(item), self.encoding) for item in self.node.value]

    def named_items(self) -> list[tuple[str, "RValue"]]:
        """Of a list, or of a workspace. An item with no name goes by its number."""
        if not self.is_list:
            return list(self.pairs(self.node).items())
        items = self.items()
        names = self.words("names") or [""] * len(items)
        return [(name or str(i + 1), items[i]) for i, name in enumerate(names)]


def parse(content: bytes, encoding: str | None) -> RValue:
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    found = parse_data(content, altrep_constructor_dict=COMPACT_FORMS, extension=extension)
    native = found.extra.encoding
    is_unknown = native in (None, "", "ANSI_X3.4-1968", "ASCII", "US-ASCII")  # As in the C locale.
    return RValue(found.object, encoding or ("utf-8" if is_unknown else str(native)))
