"""Writing users' names and numbers on a figure."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

from matplotlib import font_manager

from api_schemas.base import shorten

INK = "#1f2933"
MUTED = "#616e7c"
_FONT = "DejaVu Sans"


def literal(name: str, length: int = 28) -> tuple[str, dict[str, Any]]:
    """A name, with the text properties that draw it as it was typed: never as mathematics or as boxes."""
    if len(name) > length:
        # Long names tend to differ at their ends.
        name = shorten(name, length - 9) + name[-8:]
    families = {letter: _family_with(letter) for letter in name}
    text = "".join(letter if families[letter] else f"<U+{ord(letter):04X}>" for letter in name)
    fonts = list(dict.fromkeys([_FONT, *filter(None, families.values())]))
    return text, {"parse_math": False, "usetex": False, "fontfamily": fonts, "color": INK, "fontsize": 10}


def time_labels(times: Sequence[float]) -> list[str]:
    """With as many digits as it takes to tell the times apart."""
    for digits in range(6, 18):
        labels = [f"t = {time:.{digits}g}" for time in times]
        if len(set(labels)) == len(labels):
            break
    return labels


@lru_cache(maxsize=4096)
def _family_with(letter: str) -> str | None:
    """An installed font that has this character, if there is one."""
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: (font.name != _FONT, font.name))
    for font in fonts:
        # Last Resort has a box for every character, and the Computer Modern fonts misplace theirs.
        if font.style == "normal" and font.weight == 400 and not font.name.startswith(("Last Resort", "cm")):
            with suppress(OSError, RuntimeError):
                if font_manager.get_font(font.fname).get_char_index(ord(letter)):
                    return font.name
    return None
