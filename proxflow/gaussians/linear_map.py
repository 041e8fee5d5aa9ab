"""Takes Gaussians through expressions that are linear in the states."""

from collections.abc import Sequence

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Program
from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import Node
from proxflow.gaussians.square_root import Gaussians, Image


class LinearMap:
    """The map x ↦ Hx + c, whose coefficients may follow the uniform symbols."""

    def __init__(self, states: Sequence[Node], uniform: Sequence[Node], nodes: Sequence[Node]) -> None:
        slopes = [entry for row in jacobian(nodes, states) for entry in row]
        self._program = Program(states, uniform, [*nodes, *slopes])
        self._rows = len(nodes)

    def image(self, law: Gaussians, known: Array) -> Image:
        """`known` has the values of the uniform symbols."""
        found = self._program(law.means.T, known)
        matrix = found[self._rows :, 0].reshape(self._rows, -1)
        return Image(found[: self._rows].T, matrix @ law.roots, np.zeros((self._rows, 0)))
