"""A SAS transport file may hold several tables, and pyreadstat would read on past the first."""

import mmap
import re

from drrf_cli.findings import InputError
from drrf_cli.wording import listing

RECORD_BYTES = 80
MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
# A member's name lies in the second record after its header, and is longer in version 8.
NAME_START, NAME_BYTES = 2 * RECORD_BYTES + 8, {b"ER": 8, b"V8": 32}


def check_transport(path: str, label: str) -> None:
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if len(content) % RECORD_BYTES:
            raise InputError(f"{label} is cut short. Copy it again.")
        places = [(m.start() + NAME_START, NAME_BYTES[m[1]]) for m in MEMBER.finditer(content)]
        names = [content[at : at + size].decode("latin1").strip(" \0") for at, size in places]
    if len(names) > 1:
        raise InputError(
            f"{label} holds {len(names)} data sets ({listing(names)}). Export the one that you "
            "need to a file of its own."
        )
