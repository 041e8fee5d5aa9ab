"""Says where JSON went wrong and why. A parser stops where it can go no further, which may be far from the slip."""

import json
import re
from collections.abc import Iterator

from api_schemas.base import shorten

_HINTS = {
    "'": "JSON takes double quotes.",
    "[“”]": "JSON takes straight double quotes.",
    r"//|/\*|#": "JSON has no comments.",
    "\xa0": "This is a no-break space.",
    "−": "Write a minus sign as a hyphen.",
    r"NaN\b|-?Infinity\b": "Numbers must be finite.",
    r"None\b": "JSON writes null.",
    r"True\b|False\b": "JSON writes true and false.",
}
_STRING = r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?'
_STRUCTURE = re.compile(rf"({_STRING})(\s*+:)?|[{{}}\[\]]")
_BARE = re.compile(r'[^,:"{}\[\]\n]*')
_NUMBER = re.compile(r"([-+]?)0*(\d*)(?:\.(\d*))?([eE][-+]?\d+)?", re.ASCII)
_NEAR = 200
"""Characters before the parser's place in which the value at fault is looked for."""
_MOST_READ = 2**20
"""Characters that are searched for the place of a slip, which takes Python far longer than parsing."""


def explain(error: json.JSONDecodeError, text: str) -> str:
    start = _value_start(text, error.pos)
    place = error.pos
    cause = f"{error.msg}."
    if hint := next((hint for pattern, hint in _HINTS.items() if re.compile(pattern).match(text, error.pos)), None):
        cause += f" {hint}"
    elif "escape" in error.msg:
        cause = "a backslash begins an escape in JSON. In an expression leave it out: write sigma, or σ."
    elif found := _bad_value(text, start) or _unclosed(text, error.pos):
        place, cause = found
    ahead = text[place : place + 40]
    near = f", at {shorten(ahead.splitlines()[0], 20)!r}" if ahead.strip() else ""
    return f"Invalid JSON on {line_and_column(text, place)}{near}: {cause}"


def line_and_column(text: str, place: int) -> str:
    line = text.count("\n", 0, place) + 1
    column = place - text.rfind("\n", 0, place)
    return f"line {line}, column {column}"


def repeated_field(text: str, name: str) -> str | None:
    """Both places of a field that an object has twice."""
    firsts: list[int | None] = []
    for token in _tokens(text):
        if token[0] in "{[":
            firsts.append(None)
        elif token[0] in "}]":
            firsts.pop()
        elif token[2] and json.loads(token[1]) == name:
            if (first := firsts[-1]) is not None:
                return f"on {line_and_column(text, token.start())}, and before on {line_and_column(text, first)}"
            firsts[-1] = token.start()
    return None


def _tokens(text: str, end: int = _MOST_READ) -> Iterator[re.Match[str]]:
    """Brackets and strings, with the colon after a name."""
    return _STRUCTURE.finditer(text, 0, end if len(text) <= _MOST_READ else 0)


def _value_start(text: str, place: int) -> int:
    first = max(place - _NEAR, 0)
    start = max(first, *(text.rfind(sign, first, place) + 1 for sign in ',:"{}[]\n'))
    return place - len(text[start:place].lstrip())


def _bad_value(text: str, start: int) -> tuple[int, str] | None:
    """Words with no quotes around them, where a name or a value should begin."""
    bare = _BARE.match(text, start, start + 2 * _NEAR)
    assert bare
    words = bare[0].strip()
    if not words or text[:start].rstrip()[-1:] not in (",", ":", "[", "{"):
        return None
    after = text[bare.end() : bare.end() + 1]
    if all(map(_is_value, words.split())):  # A comma is missing, or a number is too large.
        return None
    if after != ":" and (number := _NUMBER.fullmatch(words)) and any(map(str.isdigit, words)):
        sign, whole, part, power = number.groups("")
        return start, f"write this number as {sign.strip('+')}{whole or 0}{f'.{part}' * bool(part)}{power}."
    return start, "put it in double quotes, as JSON needs for every name and expression."


def _is_value(word: str) -> bool:
    try:
        json.loads(word)
    except ValueError:
        return False
    return True


def _unclosed(text: str, end: int) -> tuple[int, str] | None:
    """A bracket that is never closed: the first whose contents run on into a line that is indented no further."""
    if text.count("{") + text.count("[") <= text.count("}") + text.count("]"):
        return None
    indents = _indents(text[:_MOST_READ])
    opened = list[tuple[int, int]]()
    indent = 0
    line_start = 0
    for token in _tokens(text, end + 1):
        begins_line = token.start() in indents
        if begins_line:
            indent = indents[token.start()]
            line_start = token.start()
        # A closing bracket may stand level with the line that opened it, and nothing else.
        if begins_line and len(opened) > 1 and indent + (token[0] in "}]") <= opened[-1][1] > opened[0][1]:
            return opened[-1][0], f"this bracket is not closed before {line_and_column(text, line_start)}."
        if token[0] in "{[":
            opened.append((token.start(), indent))
        elif token[0] in "}]" and opened:
            opened.pop()
    if opened and not text[end:].strip():
        return opened[-1][0], "unexpected end of data. This bracket, or one within it, is never closed."
    return None


def _indents(text: str) -> dict[int, int]:
    """By the place of each line's first character."""
    return {space.end(): len(space[0]) for space in re.finditer(r"(?m)^[ \t]*", text)}
