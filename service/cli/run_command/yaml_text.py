"""YAML as a request needs it: JSON's values and nothing more.

PyYAML's own types are those of YAML 1.1, in which `on` is true, `010` is 8 and `1e-3` is text. So only its syntax is
used here.
"""

import json
import re
import unicodedata
from collections import ChainMap
from contextlib import suppress
from typing import Any

import yaml

from api_schemas.base import shorten
from proxflow.errors import RequestError

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WHOLE = re.compile(r"[-+]?\d{1,20}", re.ASCII)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_ODD_SPACE = re.compile(r"(?m)^(?: *+-?|[ \w-]*+:)[\xa0\u2000-\u200b\u202f\u3000]")
"""Where a space has a meaning: in an indent, or after a list's dash or a field's name."""
_UNTAGGED = "?"
_STANDARD = "tag:yaml.org,2002:"
_KINDS = {"str": str, "int": int, "float": int | float, "bool": bool, "null": type(None), "seq": list, "map": dict}
_MOST_VALUES = 10**7
"""With aliases written out, since a few lines of them can stand for billions."""


class _Loader(yaml.BaseLoader):
    """Parses YAML into nodes, and guesses no types."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        """Only a tag that was written stays one, so that `!!str 007` can be told from `007`."""
        return _UNTAGGED


def read_yaml(text: str) -> Any:
    _refuse_odd_spaces(text)
    try:
        return _Reader().value(root) if (root := _root(text)) else None
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error) from None
    except yaml.YAMLError as error:
        raise RequestError.at(f"Invalid YAML: {str(error).splitlines()[0]}.") from None
    except RecursionError:
        raise RequestError.at("The document is nested too deeply, or an alias refers to itself.") from None


def read_value(text: str) -> Any:
    """One value of a command line. Only brackets and quotes mean what they do in YAML, and not `- `, `: ` or `#`."""
    return read_yaml(text) if text.lstrip().startswith(("[", "{", '"', "'")) else _plain(text.strip())


def _root(text: str) -> Any:
    loader = _Loader(text)
    roots = []
    try:
        while loader.check_node():
            roots.append(loader.get_node())
    except (ValueError, OverflowError):
        raise _refusal(
            loader.get_mark(), "this escape is no character. In an expression, leave out the backslash"
        ) from None
    roots = [root for root in roots if root.value != "" or root.style]
    if len(roots) > 1:
        raise _refusal(roots[1].start_mark, "a second document begins here, and a file holds one request")
    return roots[0] if roots else None


def _syntax_error(error: yaml.MarkedYAMLError) -> RequestError:
    """A quote or a bracket that is left open is named where it opens, since the parser stops much later."""
    if error.context == "while scanning a quoted scalar":
        return _refusal(error.context_mark, "this quote is never closed")
    if "escape" in error.problem:
        return _refusal(error.problem_mark, f"{error.problem}. In an expression, leave out the backslash")
    if quote := _open_quote(error.problem_mark):
        return quote
    if "a flow " in (error.context or "") and error.context_mark.line < error.problem_mark.line:
        cause = f"this bracket is not closed, or a comma is missing, before line {error.problem_mark.line + 1}"
        return _refusal(error.context_mark, cause)
    return _refusal(error.problem_mark, f"{error.problem}. Put an expression in quotes, and indent with spaces")


def _open_quote(mark: Any) -> RequestError | None:
    """One that the opening quote of a later value has closed."""
    with suppress(yaml.YAMLError):
        for token in yaml.scan(mark.buffer.rstrip("\0"), _Loader):
            if getattr(token, "style", None) in ("'", '"') and token.start_mark.line < token.end_mark.line == mark.line:
                return _refusal(token.start_mark, "this quote is not closed on its line")
    return None


def _refuse_odd_spaces(text: str) -> None:
    """As comes with text from a web page. YAML takes it for a letter."""
    if not (space := _ODD_SPACE.search(text)):
        return
    line = text.count("\n", 0, space.end())
    column = space.end() - text.rfind("\n", 0, space.end()) - 2
    cause = f"here is a {unicodedata.name(space[0][-1]).lower()}. Replace it with a plain space"
    raise _refusal(yaml.Mark("", 0, line, column, None, None), cause)


class _Reader:
    """Turns YAML nodes into JSON's values, and counts them, since aliases can multiply them."""

    def __init__(self) -> None:
        self._count = 0

    def value(self, node: Any) -> Any:
        self._count += 1
        if self._count > _MOST_VALUES:
            raise _refusal(node.start_mark, f"its aliases make over {_MOST_VALUES:,} values")
        if node.tag == _UNTAGGED:
            return self._untagged(node)
        if (tag := node.tag.removeprefix(_STANDARD)) not in _KINDS:
            raise _refusal(node.start_mark, f"a request has no use for the tag {shorten(node.tag)}")
        if isinstance(node, yaml.ScalarNode):
            value = node.value if tag == "str" else _plain(node.value)
        else:
            value = self._untagged(node)
        if not isinstance(value, _KINDS[tag]):
            raise _refusal(node.start_mark, f"this is not what its tag !!{tag} says")
        return value

    def _untagged(self, node: Any) -> Any:
        if isinstance(node, yaml.SequenceNode):
            return [self.value(entry) for entry in node.value]
        return self._fields(node) if isinstance(node, yaml.MappingNode) else _scalar(node)

    def _fields(self, node: Any) -> dict[str, Any]:
        fields = {}
        merged = dict[str, Any]()
        for key, entry in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _refusal(key.start_mark, "a field's name must be plain text")
            if key.value in fields:
                raise _refusal(key.start_mark, f"the field '{shorten(key.value)}' is given twice")
            if ":" in key.value and not key.style and entry.value == "":
                raise _refusal(key.start_mark, f"put a space after the colon of '{shorten(key.value)}'")
            if key.value == "<<" and not key.style:
                merged |= self._merged(entry)
            else:
                fields[key.value] = self.value(entry)
        return merged | fields

    def _merged(self, node: Any) -> dict[str, Any]:
        """Of several, the first wins."""
        parts = value if isinstance(value := self.value(node), list) else [value]
        if not all(isinstance(part, dict) for part in parts):
            raise _refusal(node.start_mark, "<< takes fields, or a list of sets of fields")
        return dict(ChainMap(*parts))


def _scalar(node: Any) -> Any:
    text = node.value
    if node.style:
        return text
    if text.count("(") != text.count(")"):
        cause = f"the brackets of {json.dumps(shorten(text))} do not match. Within [ ] or {{ }}, a comma ends a value"
        raise _refusal(node.start_mark, f"{cause}, so put such an expression in quotes")
    return _plain(text)


def _plain(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    # As in a JSON request, a whole number beyond 64 bits is a float. It could not be written out again otherwise.
    if _WHOLE.fullmatch(text) and -(2**63) <= int(text) < 2**64:
        return int(text)
    return float(text) if _NUMBER.fullmatch(text) else text


def _refusal(mark: Any, cause: str) -> RequestError:
    return RequestError.at(f"Invalid YAML on line {mark.line + 1}, column {mark.column + 1}: {cause}.")
