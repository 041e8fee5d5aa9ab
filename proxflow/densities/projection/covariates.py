"""Finds the covariates on which features are built: the states, and the terms of the equation, such as sin(a − b)."""

from collections.abc import Iterator

from proxflow.densities.warping import Warped
from proxflow.expressions.graph import UNIFORM, VARYING, Node, degree, substitute, switch_test, walk
from proxflow.laws.formula import OPERATIONS
from proxflow.models.edges import Kind
from proxflow.models.system import System
from proxflow.models.warped import plain_states
from proxflow.requests.scenario import Scenario

_EXTRA = 24
_EXTRA_PER_STATE = 4
"""These bound the covariates besides the states. Each costs a product with every feature when those grow."""


def covariates_of(scenario: Scenario, warped: Warped) -> list[Node]:
    """The warped states come first.

    The warped equation's own terms grow without bound at an edge, and would let mass flow in from there. Only a
    law that is pushed off an edge which it cannot reach has such a term, as an inverse gamma law does.
    """
    system = scenario.system
    states = warped.system.states
    covariates = _plain_covariates(system)
    plain = plain_states(states, warped.warp)
    pushed = [edge.plane for edge in scenario.edges if edge.kind is Kind.APPROACHED and not edge.inflow.is_number(0)]
    covariates += [1 / one.distance(system.states) for one in pushed if set(one.states) <= set(warped.warp.states)]
    return list(dict.fromkeys([*states, *substitute(covariates, dict(zip(system.states, plain, strict=True)))]))


def _plain_covariates(system: System) -> list[Node]:
    terms = [*(system.parts.values() or system.drift), *system.amplitudes]
    found = dict.fromkeys(covariate for node in walk(terms, VARYING) for covariate in _offered_by(node, system.states))
    extra = [covariate for covariate in found if covariate not in system.states and _is_smooth(covariate)]
    return [*system.states, *extra[: _EXTRA + _EXTRA_PER_STATE * system.dimension]]


def _offered_by(node: Node, states: list[Node]) -> Iterator[Node]:
    graph = node.graph
    varying = [arg for arg in node.args if arg.rank == VARYING]
    if node.op in ("symbol", "add") or (node.op == "multiply" and len(varying) < 2):
        return
    yield from (arg for arg in varying if _mixes_states(arg, states))
    if node.op in ("sin", "cos"):
        yield from (graph.apply(name, *varying) for name in ("sin", "cos"))
    elif node.op != "multiply":
        yield node
    if node.op == "tanh":  # Its integral, which is what a drift leaves in a log density at rest.
        yield graph.apply("log", graph.apply("exp", varying[0]) + graph.apply("exp", -varying[0]))


def _mixes_states(node: Node, states: list[Node]) -> bool:
    return degree([node], states) == 1 and sum(part.op == "symbol" for part in walk([node], VARYING)) > 1


def _is_smooth(covariate: Node) -> bool:
    parts = walk([covariate], UNIFORM)
    return all(part.op == "symbol" or (part.op in OPERATIONS and switch_test(part) is None) for part in parts)
