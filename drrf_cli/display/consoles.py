"""Standard output and error on a system whose encoding lacks some characters."""

import codecs
import io
import sys

STAND_INS = {"±": "+/-", "×": "x", "²": "2", "≤": "<=", "≥": ">=", "≈": "~", "→": "->", "…": "..."}
STAND_INS |= dict.fromkeys("−–—─", "-") | dict.fromkeys("‘’", "'") | dict.fromkeys("“”", '"')


def stand_in(error: UnicodeError) -> tuple[str, int]:
    """Our own signs become ASCII. A user's letters become escapes, which keeps them distinct."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = error.object[error.start : error.end]
    return "".join(STAND_INS.get(c) or ascii(c)[1:-1] for c in text), error.end


codecs.register_error(__name__, stand_in)


def showable(text: str) -> str:
    """The text as standard output will show it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, __name__).decode(encoding)


def forgive_encodings() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=__name__)
