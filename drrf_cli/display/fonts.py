"""Finding installed fonts for the characters that matplotlib's own font lacks."""

import re
from collections.abc import Iterable
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

MISSING_GLYPH = re.compile(r"Glyph (\d+) .*missing from")


def missing_characters(messages: Iterable[str]) -> set[str]:
    """Those that matplotlib's warnings name, less control characters, which no font draws."""
    named = {chr(int(match[1])) for text in messages if (match := MISSING_GLYPH.match(text))}
    return set(filter(str.isprintable, named))


def covering_families(characters: set[str]) -> list[str]:
    """Matplotlib's list of fonts is cached and may be out of date, so the system is asked."""
    covered = {}
    for path in sorted(font_manager.findSystemFonts()):
        with suppress(OSError, RuntimeError, ValueError):
            font = FT2Font(path)
            # Apple's last resort has a box for every character.
            if font.scalable and "lastresort" not in font.family_name.lower().replace(" ", ""):
                found = {c for c in characters if font.get_char_index(ord(c))}
                covered[path] = (font.family_name, found)
    families = []
    for path, (family, found) in sorted(covered.items(), key=lambda item: -len(item[1][1])):
        if found & characters:
            font_manager.fontManager.addfont(path)
            families.append(family)
            characters = characters - found
    return families


def add_fonts(figure: Figure, characters: set[str]) -> bool:
    """Give all of a figure's text further fonts to fall back on. False if none would help."""
    families = covering_families(characters)
    for text in figure.findobj(Text):
        text.set_fontfamily([*text.get_fontfamily(), *families])
    return bool(families)
