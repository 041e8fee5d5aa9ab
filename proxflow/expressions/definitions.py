"""Puts named expressions in an order in which each comes after those that it uses."""

from collections.abc import Container, Mapping
from graphlib import CycleError, TopologicalSorter

from api_schemas.base import shorten
from proxflow.errors import RequestError
from proxflow.expressions.tokens import names_in, normal_form


def in_order(
    definitions: Mapping[str, str | float], declared: Container[str], longest: int, averages: Container[str] = ()
) -> list[str]:
    """`declared` holds these names too. Text past the `longest` allowed is left for its reader to refuse."""
    spelled = {normal_form(name): name for name in definitions}

    def used(text: str | float) -> list[str]:
        words = names_in(text, declared) if isinstance(text, str) and len(text) <= longest else []
        words = [word.removeprefix("other.") for word in words]
        meant = (word if word in declared else spelled.get(normal_form(word), word) for word in words)
        return [name for name in meant if name in definitions]

    try:
        return list(TopologicalSorter({name: used(text) for name, text in definitions.items()}).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        detail = f"Is defined by itself: {shorten(' uses '.join(circle), 200)}."
        raise RequestError.at(
            detail, "model", "averages" if circle[0] in averages else "definitions", circle[0]
        ) from None
