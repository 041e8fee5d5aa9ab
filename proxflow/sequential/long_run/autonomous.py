"""The model as it runs before the start time, and what to say where it has no single stationary law."""

from functools import cached_property

import numpy as np

from api_schemas.initial import StationaryLaw
from api_schemas.methods import SamplesMethod
from api_schemas.result import Notice
from proxflow.common.arrays import Array, finite
from proxflow.errors import SolveError
from proxflow.expressions.graph import Node, substitute, uses
from proxflow.requests.scenario import Scenario, read_scenario
from proxflow.requests.stationary import LongRun, first_guess, held_model

_ROUNDING = 1e-13
"""Of the largest singular value, under which the least shows a conserved total."""
_UNASKED = (
    "observations",
    "filter",
    "expectations",
    "quantiles",
    "particles",
    "step",
    "integrator",
    "regions",
    "precision",
)


class AutonomousModel:
    """The model with its time and inputs held at the start. The states under `add` stand still."""

    def __init__(self, job: Scenario) -> None:
        assert isinstance(job.request.initial, StationaryLaw)
        self.job = job
        self.law = job.request.initial
        self.names = job.system.names
        self.guess = first_guess(self.law, job.system)
        self.free = [state for state, name in enumerate(self.names) if name not in (self.law.add or {})]
        # A step that suits the job's span may be far too coarse for the long run, which therefore finds its own.
        unasked = dict.fromkeys(_UNASKED)
        changes = {"model": held_model(job.request, job.limits), "method": SamplesMethod(type="samples")}
        self._request = job.request.model_copy(
            update=unasked | changes | {"start_time": 0.0, "smooth": False, "entropy": False}
        )
        self.scenario = self.over(1.0, LongRun(self.guess))
        self.system = self.scenario.system

    def over(self, span: float, law: LongRun, paths: int | None = None, stream: int = 0) -> Scenario:
        """A forecast from some law. Its noise is independent of the job's, and of any other stream's."""
        seed = int(np.random.default_rng([self.job.seed, stream]).integers(2**63))
        request = self._request.model_copy(update={"times": [span], "ensemble": paths, "seed": seed})
        return read_scenario(request, self.job.limits, law, self.law.add or ())

    @cached_property
    def moving(self) -> list[int]:
        reset = {state for event in self.system.rules.events for state in event.resets}
        return [state for state in self.free if state in reset or self.system.states[state] in self.system.flowing]

    def conserved_state(self) -> int | None:
        """One that is part of a weighted sum which no drift, noise or event changes."""
        system = self.system
        events = self.system.rules.events
        jumps = [[one.resets.get(i, x) - x for i, x in enumerate(system.states)] for one in events]
        changes = [way[i] for i in self.free for way in (system.drift, *zip(*system.diffusion, strict=True), *jumps)]
        # The probe's times lie between 0 and 1, and so can stand for the draws.
        draws = {uniform: system.graph.time for one in events for uniform in one.uniforms}
        probe = self.scenario.probe
        rows = finite(probe.function(substitute(changes, draws))(probe.points)).reshape(len(self.free), -1)
        rows = np.pad(finite(rows / np.abs(rows).max(axis=1, keepdims=True)), ((0, 0), (0, len(rows))))
        weights, sizes, _ = np.linalg.svd(rows, full_matrices=False)
        return self.free[np.abs(weights[:, -1]).argmax()] if sizes[-1] <= _ROUNDING * sizes[0] else None

    def values(self, points: Array) -> Array:
        """Of the symbols that all paths share, for this cloud."""
        return self.system.values(0.0, points, np.full(points.shape[1], 1 / points.shape[1]))

    def evaluated(self, nodes: list[Node], points: Array) -> Array:
        return self.system.program(nodes)(points, self.values(points))

    def reads_others(self, nodes: list[Node], state: int) -> bool:
        """Whether they depend on any other state than this, besides the known constants."""
        laws = enumerate(self.guess.laws)
        unknown = [i for i, law in laws if i != state and (i in self.moving or not isinstance(law, float))]
        return uses(nodes, [self.system.states[i] for i in unknown])

    def failure(self, state: int, cause: str, advice: str = "") -> SolveError:
        name = self.names[state]
        return SolveError(
            f"No stationary law was found: `{name}` {cause}. Check the equation and its parameters, {advice}"
            f"give `{name}` a number or a law under `initial.add`, or start from a law of your own."
        )

    def undecided(self, state: int) -> SolveError:
        return SolveError(
            f"The stationary law of `{self.names[state]}` depends on where the paths begin, as with a constant, a "
            "conserved total, or regimes or far tails that exchange too few paths. Choose one by `initial.near`, or "
            "put a constant under `initial.add`."
        )

    def one_regime(self, state: int) -> Notice:
        """Fails unless `near` has chosen it."""
        if self.law.near is None:
            raise self.undecided(state)
        message = (
            f"This is the stationary law of the paths that begin at `near`. Paths that begin elsewhere keep to other "
            f"values of `{self.names[state]}`, and the two mix too rarely to be weighed, or never. To see another "
            "regime, move `near`."
        )
        return Notice(code="several_regimes", message=message)
