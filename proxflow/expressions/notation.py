"""Knows the notation of papers, where the parser's own advice would lead to another equation."""

import re
from collections.abc import Container

from api_schemas.base import shorten
from proxflow.expressions.tokens import names_in

_ESCAPES = {"\a": "a", "\b": "b", "\f": "f", "\n": "n", "\r": "r", "\t": "t", "\v": "v", "\\": ""}
"""What JSON and Python make of a backslash and the letter after it."""
_COMMAND = re.compile(r"[\a\b\f\v\\][A-Za-z]+|\t(?:heta|au|imes|anh?)(?![a-z])|\nu(?![a-z])|\rho(?![a-z])")
_LEFT_SIDE = re.compile(r"\s*+(d\s*\w++\s*/\s*dt|d\w++|\w++['′]|\w+_?dot)\s*=(?!=)")
_INCREMENT = re.compile(r"dt|d[WBwZ](?:_?(?:\d+|[a-z]))?|d[WB]_\w+")


def foreign_notation(text: str, declared: Container[str]) -> str | None:
    """Why a text that cannot be read is wrong, if it was written as LaTeX or as a whole equation."""
    if command := _COMMAND.search(text):
        word = shorten(_ESCAPES[command[0][0]] + command[0][1:])
        return f"Leave out the backslash of \\{word}, at character {command.start() + 1}. Expressions are not LaTeX."
    if (left := _LEFT_SIDE.match(text)) and left[1] not in declared:
        return f"Write the right side alone, without '{shorten(left[0].strip())}', and with no dt or dW."
    for name in names_in(text, declared):
        if name not in declared and _INCREMENT.fullmatch(name):
            return (
                f"Leave out '{shorten(name)}'. The equation is dx = drift*dt + diffusion*dW, so write only the rate in "
                "`drift`, and only the amplitude in `diffusion`."
            )
    return None
