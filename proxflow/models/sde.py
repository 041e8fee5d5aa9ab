"""dx = f(x,t) dt + g(x,t) dW, in the sense of Itô or Stratonovich."""

from api_schemas.models import SdeModel
from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import CONSTANT, Node, rewrite
from proxflow.laws.covariances import mixing_matrix
from proxflow.models.scope import Scope
from proxflow.models.system import System, diagonal


def build(model: SdeModel, scope: Scope) -> System:
    drift = [scope.read(entry, "model", "drift", index) for index, entry in enumerate(model.drift)]
    written = _read_diffusion(model, scope)
    entries = list(dict.fromkeys(entry for row in written for entry in row))
    clipped = dict(zip(entries, rewrite(entries, _clip_root), strict=True))
    diffusion = [[clipped[entry] for entry in row] for row in written]
    if model.correlation:
        diffusion = _mixed(diffusion, mixing_matrix(model.correlation).T.tolist())
    rooted = [entry for entry in entries if clipped[entry] is not entry]
    negative_root = scope.graph.apply("isnan", scope.graph.total(rooted)) if rooted else None
    if stratonovich := model.calculus == "stratonovich":
        drift = [f + extra for f, extra in zip(drift, ito_correction(diffusion, scope.states), strict=True)]
    return System(scope.names, scope.states, drift, diffusion, scope.field, negative_root, stratonovich=stratonovich)


def ito_correction(diffusion: list[list[Node]], states: list[Node]) -> list[Node]:
    """½ Σⱼₖ gₖⱼ ∂ₖgᵢⱼ, by which the Itô drift exceeds the Stratonovich one."""
    graph = states[0].graph
    entries = list(dict.fromkeys(entry for row in diffusion for entry in row))
    slopes = {
        entry: [(k, slope) for k, slope in enumerate(row) if not slope.is_number(0)]
        for entry, row in zip(entries, jacobian(entries, states), strict=True)
    }
    graph.spend(sum(len(slopes[entry]) for row in diffusion for entry in row))
    return [
        graph.total(diffusion[k][j] * slope for j, entry in enumerate(row) for k, slope in slopes[entry]) / 2
        for row in diffusion
    ]


def _mixed(diffusion: list[list[Node]], columns: list[list[float]]) -> list[list[Node]]:
    """The amplitude of independent noises that gives the same law."""
    graph = diffusion[0][0].graph
    rows = [{k: g for k, g in enumerate(row) if not g.is_number(0)} for row in diffusion]
    graph.spend(sum(map(len, rows)) * len(columns) // 4)
    return [[graph.total(g * column[k] for k, g in row.items()) for column in columns] for row in rows]


def _read_diffusion(model: SdeModel, scope: Scope) -> list[list[Node]]:
    place = ("model", "diffusion")
    if not isinstance(model.diffusion, list):
        return diagonal([scope.read(model.diffusion, *place)] * len(scope.states))
    rows = []
    entries = []
    for i, row in enumerate(model.diffusion):
        if isinstance(row, list):
            rows.append([scope.read(entry, *place, i, j) for j, entry in enumerate(row)])
        else:
            entries.append(scope.read(row, *place, i))
    return rows or diagonal(entries)


def _clip_root(node: Node) -> Node:
    """Takes √max(x, 0) for √x in the noise, since a step can overshoot zero where the true process cannot."""
    exponent = node.args[1].value if node.op == "power" and node.args[1].rank == CONSTANT else 0
    fractional = exponent > 0 and exponent % 1 > 0
    if node.op != "sqrt" and not fractional:
        return node
    graph = node.graph
    return graph.where(graph.apply("less_equal", node.args[0], 0), graph.zero, node)
