"""Each model type, reduced to a `System`."""

from collections.abc import Callable
from typing import Any

from proxflow.models import gradient, langevin, linear, sde
from proxflow.models.scope import Scope
from proxflow.models.system import System

BUILDERS: dict[str, Callable[[Any, Scope], System]] = {
    "gradient": gradient.build,
    "linear": linear.build,
    "langevin": langevin.build,
    "sde": sde.build,
}
