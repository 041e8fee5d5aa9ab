"""YAML as a request needs it: JSON's values and nothing more.

PyYAML's own types are those of YAML 1.1, in which `on` is true, `010` is 8 and `1e-3` is text. So only its syntax is
used here.
"""

import json
import re
from typing import Any

import yaml

from api_schemas.base import shorten
from proxflow.errors import RequestError

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WHOLE = re.compile(r"[-+]?\d{1,20}", re.ASCII)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_MOST_VALUES = 10**7
"""With aliases written out, since a few lines of them can stand for billions."""


def read_yaml(text: str) -> Any:
    try:
        root = yaml.compose(text, yaml.BaseLoader)
        return None if root is None else _Reader().value(root)
    except yaml.MarkedYAMLError as error:
        raise _refusal(
            error.problem_mark, f"{error.problem}. Put an expression in quotes, and indent with spaces"
        ) from None
    except yaml.YAMLError as error:
        raise RequestError.at(f"Invalid YAML: {str(error).splitlines()[0]}.") from None
    except RecursionError:
        raise RequestError.at("The document is nested too deeply, or an alias refers to itself.") from None


class _Reader:
    def __init__(self) -> None:
        self._count = 0

    def value(self, node: Any) -> Any:
        self._count += 1
        if self._count > _MOST_VALUES:
            raise _refusal(node.start_mark, f"its aliases make over {_MOST_VALUES:,} values")
        if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
            raise _refusal(node.start_mark, f"a request has no use for the tag {shorten(node.tag)}")
        if isinstance(node, yaml.SequenceNode):
            return [self.value(entry) for entry in node.value]
        return self._fields(node) if isinstance(node, yaml.MappingNode) else _scalar(node)

    def _fields(self, node: Any) -> dict[str, Any]:
        fields, merged = {}, dict[str, Any]()
        for key, entry in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _refusal(key.start_mark, "a field's name must be plain text")
            if key.value in fields:
                raise _refusal(key.start_mark, f"the field '{shorten(key.value)}' is given twice")
            if key.value == "<<" and isinstance(entry, yaml.MappingNode):
                merged |= self.value(entry)
            else:
                fields[key.value] = self.value(entry)
        return merged | fields


def _scalar(node: Any) -> Any:
    text = node.value
    if node.style:
        return text
    if text.count("(") != text.count(")"):
        cause = f"the brackets of {json.dumps(shorten(text))} do not match. Within [ ] or {{ }}, a comma ends a value"
        raise _refusal(node.start_mark, f"{cause}, so put such an expression in quotes")
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    # As in a JSON request, a whole number beyond 64 bits is a float. It could not be written out again otherwise.
    if _WHOLE.fullmatch(text) and -(2**63) <= int(text) < 2**64:
        return int(text)
    return float(text) if _NUMBER.fullmatch(text) else text


def _refusal(mark: Any, cause: str) -> RequestError:
    return RequestError.at(f"Invalid YAML on line {mark.line + 1}, column {mark.column + 1}: {cause}.")
