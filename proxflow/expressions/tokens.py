"""Cuts the text of an expression into numbers, names and signs, however those are spelled."""

import re
import unicodedata
from collections.abc import Container
from itertools import pairwise
from typing import NamedTuple

from api_schemas.base import shorten

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_SPELLINGS = {"**": "^", ".^": "^", ".*": "*", "./": "/", "&&": "and", "||": "or", "~=": "!="}
_SPELLINGS |= dict(zip("−–×⋅∗÷≤≥≠⩽⩾", ["-", "-", "*", "*", "*", "/", "<=", ">=", "!=", "<=", ">="], strict=True))
_SIGNS = "".join(sign for sign in _SPELLINGS if len(sign) == 1) + "√"
_LETTER = rf"(?:(?![{_SIGNS}{_SUPERSCRIPTS}\s])[\w\x80-\U0010ffff])"
_WORD = re.compile(f"{_LETTER}+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<sign>\*\*|\.[*/^]|&&|\|\||[<>=!~]=|[-+*/^<>(),%&|~{_SIGNS}])"
    rf"|(?P<power>[⁺⁻]?[{_SUPERSCRIPTS[:10]}]+)"
    rf"|(?P<name>(?:(?:np|numpy|math|other)\.)?[A-Za-z_\x80-\U0010ffff]{_LETTER}*)"
    r"|(?P<other>\S)"
)


class Token(NamedTuple):
    """One number, name or sign. `text` is its usual spelling, and `written` the user's."""

    kind: str
    text: str
    position: int
    written: str

    def __str__(self) -> str:
        return "the end" if self.kind == "end" else f"'{shorten(self.written)}' at character {self.position + 1}"


def normal_form(name: str) -> str:
    """In which Python compares names, so that µ is μ."""
    return unicodedata.normalize("NFKC", name)


def tokens(text: str, declared: Container[str]) -> list[Token]:
    # A middle dot may be part of a name. Anywhere else it is a product.
    if "·" in text:
        text = _WORD.sub(lambda word: word[0] if word[0] in declared else word[0].replace("·", "⋅"), text)
    found = []
    for match in _TOKEN.finditer(text if text.isascii() else re.sub(r"\s", " ", text)):
        kind = str(match.lastgroup)
        written = match[0]
        meant = normal_form(written).replace("−", "-") if kind == "power" else _SPELLINGS.get(written, written)
        found.append(Token(kind, meant, match.start(), written))
    return [*found, Token("end", "", len(text), "")]


def names_in(text: str, declared: Container[str]) -> list[str]:
    """Those that it reads as values."""
    found = tokens(text, declared)
    return [one.text for one, after in pairwise(found) if one.kind == "name" and after.text != "("]
