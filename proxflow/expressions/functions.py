"""The functions of the expression language, and what to say of those that it lacks."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from proxflow.expressions.graph import CONSTANT, FUNCTIONS, Node


class Function(NamedTuple):
    """A function of the language: how to build its node, and how many arguments it takes."""

    build: Callable[..., Node]
    fewest: int = 1
    most: float = 1

    @property
    def wanted(self) -> str:
        if self.most > self.fewest:
            return f"{self.fewest} or {'more' if self.most == math.inf else self.most} arguments"
        return f"{self.fewest} argument{'s' * (self.fewest > 1)}"


def _apply(op: str, *args: Node) -> Node:
    return args[0].graph.apply(op, *args)


def _reciprocal(op: str, x: Node) -> Node:
    return 1 / _apply(op, x)


def _logarithm(exact: np.ufunc, base: float, x: Node) -> Node:
    with np.errstate(all="ignore"):
        return x.graph.wrap(float(exact(x.value))) if x.rank == CONSTANT else _apply("log", x) / math.log(base)


def _hypot(*sides: Node) -> Node:
    """Its slope at the origin is 0, as that of abs is."""
    graph = sides[0].graph
    square = graph.dot(sides, sides)
    return graph.where(square, square**0.5, graph.zero)


def _ceil(x: Node) -> Node:
    return -_apply("floor", -x)


def _round(x: Node) -> Node:
    """A half goes to the even neighbour, as in Python and NumPy."""
    return _apply("floor", x * 0.5 + 0.25) + _ceil(x * 0.5 - 0.25)


def modulo(a: Node, b: Node) -> Node:
    """With the sign of the divisor."""
    if a.rank == b.rank == CONSTANT:
        return a.graph.wrap(a.value % b.value if b.value else math.nan)
    return a - b * _apply("floor", a.graph.quotient(a, b))


def _heaviside(x: Node, at_zero: Node | float = 0.5) -> Node:
    sign = _apply("sign", x)
    return (sign + 1) / 2 + (1 - sign * sign) * (at_zero - 0.5)


_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
BUILT_IN = {name: Function(partial(_apply, name)) for name in FUNCTIONS}
BUILT_IN |= {name: Function(partial(_reciprocal, op)) for name, op in _RECIPROCALS.items()}
BUILT_IN |= {
    "atan2": Function(partial(_apply, "atan2"), 2, 2),
    "where": Function(partial(_apply, "where"), 3, 3),
    "min": Function(lambda *values: values[0].graph.least(*values), 2, math.inf),
    "max": Function(lambda *values: values[0].graph.greatest(*values), 2, math.inf),
    "minimum": Function(partial(_apply, "min"), 2, 2),
    "maximum": Function(partial(_apply, "max"), 2, 2),
    "clip": Function(lambda x, low, high: x.graph.least(x.graph.greatest(x, low), high), 3, 3),
    "log2": Function(partial(_logarithm, np.log2, 2)),
    "log10": Function(partial(_logarithm, np.log10, 10)),
    "exprel": Function(lambda x: x.graph.apply("exprel", x, 0)),
    "normcdf": Function(lambda x: _apply("erfc", x * -math.sqrt(0.5)) / 2),
    "pow": Function(partial(_apply, "power"), 2, 2),
    "hypot": Function(_hypot, 2, math.inf),
    "ceil": Function(_ceil),
    "round": Function(_round),
    "mod": Function(modulo, 2, 2),
    "heaviside": Function(_heaviside, 1, 2),
}
_ALIASES = {f"arc{name[1:]}": name for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh", "atan2")}
_ALIASES |= {"ln": "log", "power": "pow", "fabs": "abs", "absolute": "abs", "sgn": "sign", "gammaln": "lgamma"}
BUILT_IN |= {alias: BUILT_IN[name] for alias, name in _ALIASES.items()}
STAIRS = ("floor", "ceil", "round", "mod")
"""Those whose value can turn on the last bit of a division."""

_INSTEAD = {
    "sinc": "NumPy and MATLAB mean sin(pi*x)/(pi*x) by it, and most papers sin(x)/x. Write out the one that you mean.",
    "gamma": "For a positive x, write exp(lgamma(x)).",
    "fmod": "It has the sign of the dividend, which mod does not. Write sign(a)*mod(abs(a), abs(b)).",
    "sqr": "Write x^2 for a square, and sqrt(x) for a root.",
    "square": "Write x^2.",
    "cbrt": "Write sign(x)*abs(x)^(1/3).",
    "lg": "Write log10 or log2, whichever you mean.",
    "sigmoid": "Write 1/(1 + exp(-x)).",
    "rand": "Noise belongs in `diffusion`, and random jumps in an event's `draws`.",
}
_INSTEAD |= {"rem": _INSTEAD["fmod"], "expit": _INSTEAD["sigmoid"], "randn": _INSTEAD["rand"]}
_INSTEAD |= {f"{name}d": f"Angles are in radians: write {name}(x*pi/180)." for name in ("sin", "cos", "tan")}


def hint_for(unknown: str) -> str:
    """A similar name is usually another function, so only two letters that changed places count as a slip."""
    name = unknown.lower()
    if name in _INSTEAD:
        return f" {_INSTEAD[name]}"
    swapped = (name[:i] + name[i + 1] + name[i] + name[i + 2 :] for i in range(min(len(name), 16) - 1))
    return next((f" Did you mean '{one}'?" for one in swapped if one in BUILT_IN), "")
