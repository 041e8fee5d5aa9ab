"""Gets the kernels ready before the first real request."""

from proxflow.solve import propagate

_MODEL = {"type": "gradient", "states": ["x", "y"], "potential": "x^4 + y^2", "beta": 1}
_REQUEST = {"model": _MODEL, "initial": {"mean": [1, 0], "covariance": 1}, "times": [0.2], "seed": 0}


def warm_up() -> None:
    """Loads every kernel, after compiling it if it is not in the cache yet."""
    propagate(_REQUEST | {"ensemble": 2000}, threads=1)
    for epsilon in (1e-1, 1e-9):  # The second underflows, and so takes the kernel that works with logs.
        method = {"type": "stepwise", "epsilon": epsilon}
        propagate(_REQUEST | {"method": method, "particles": 32, "step": 0.01}, threads=1)
