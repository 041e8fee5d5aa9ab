"""The point-mass filter (Bucy and Senne, 1971): the law of one state on a grid that follows it, tails and all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.method import Account, Density, Simulation
from proxflow.densities.mixture import no_density
from proxflow.expressions.graph import CONSTANT, uses
from proxflow.laws.gaussians import Mixture
from proxflow.laws.initial import JoinedStart, outline
from proxflow.models.system import System
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import Innovation, Moments, UnsuitedError
from proxflow.sequential.filters.pathless import PathlessFilter
from proxflow.sequential.grids.chain import BeyondGridError
from proxflow.sequential.grids.counts import Counts
from proxflow.sequential.grids.diffusion import Diffusion
from proxflow.sequential.grids.gaussians import as_gaussians
from proxflow.sequential.grids.line import GridLaw, Line, moving_states
from proxflow.sequential.grids.start import first_law
from proxflow.sequential.grids.table import tabulate
from proxflow.sequential.readings import Reading
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Stop

_MOST_GAUSSIANS = 1024
_UNEXPLORED = 5e-4
"""The effective share of the law that a reading keeps, under which it has gone where hardly any mass was."""
_UNDEFINED = 1e-7
"""The most mass on which a likelihood may be undefined, as it may be where no path would go."""
_LEAST_MASS = 1e-60


class GridFilter(PathlessFilter):
    name = "grid"

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        analysis = self.propagator.analysis
        self._line = Line(scenario, analysis.system)
        with _holding(scenario.request.start_time):
            self._equation = Diffusion(analysis, self._line) if scenario.system.noises else Counts(analysis, self._line)

    @staticmethod
    def objection(scenario: Scenario) -> str | None:
        system, law = scenario.system, outline(scenario.start)
        if isinstance(scenario.start, JoinedStart):
            return "a start with no laws under `add`, or only normal ones"
        if len(moving := moving_states(system)) != 1:
            return f"one state that moves, and this model has {len(moving)}"
        if np.delete(np.diag(scenario.start.moments()[1]), moving).any():
            return "the states that do not move to be known exactly"
        rules, spreads = system.rules, law.covariances[:, moving[0], moving[0]]
        if rules.periods or rules.stops or any(wall.place.rank > CONSTANT for wall in rules.mirrors):
            return "walls that reflect and stand still, and no path that stops"
        if not system.noises:
            is_whole = not spreads.any() and not (law.means[:, moving[0]] % 1).any()
            return _count_objection(system, moving[0]) or (None if is_whole else "a count to start at whole numbers")
        if spreads.any() and not spreads.all():
            return "a start that has a density, or that is made of points alone"
        return "a state with noise to have no events" if rules.events else None

    def start(self) -> GridLaw:
        with _holding(self.scenario.request.start_time):
            law = first_law(self.scenario, self._line, getattr(self._equation, "bounds", None))
        return self._equation.with_tallies(law) if isinstance(self._equation, Counts) and not self.setup.brief else law

    def predict(self, belief: GridLaw, stop: Stop) -> tuple[GridLaw, list[Moments]]:
        if stop.time == belief.time:
            return belief, []
        focus = next((partial(self._logs, reading) for reading in stop.readings if reading.count), None)
        with self.setup.run.clock("proximal"), _holding(stop.time):
            after, moments = self._equation.forward(belief, stop.time, instants := self.instants(stop), focus)
        passed = self._embedded(Mixture(np.ones(len(instants)), moments[:, :1], moments[:, 1:, None]))
        return after, list(zip(instants, passed.means, passed.covariances, strict=True))

    def update(self, belief: GridLaw, reading: Reading) -> tuple[GridLaw, Innovation]:
        with self.setup.run.clock("proximal"), _holding(reading.time):
            logs, prediction = self._look(belief, reading)
            if not reading.count:
                return belief, Innovation(reading, 0.0, self.scenario.ensemble, prediction)
            after, log = self._conditioned(belief, reading)
        ratios = np.exp(logs - logs.max())
        (mean, variance), shift = belief.moments(), 0.0
        if variance and (ratios @ belief.masses) ** 2 < _UNEXPLORED * (ratios**2 @ belief.masses):
            shift = abs(after.moments()[0] - mean) / np.sqrt(variance)
        return after, Innovation(reading, log, self.scenario.ensemble, prediction, shift)

    def moments(self, belief: GridLaw) -> tuple[Array, Array]:
        mean, variance = belief.moments()
        return self._embedded(Mixture.single(np.array([mean]), np.array([[variance]]))).moments()

    def draw(self, belief: GridLaw) -> tuple[Array, Sequence[Any], Sequence[Any]]:
        count, generator = self.scenario.ensemble, self.generator
        if isinstance(self._equation, Counts):
            values, counts, firsts = self._equation.draw(belief, count, generator)
            return self._line.points(values), counts, firsts
        table = belief.table
        values = table.sample(count, generator) if table else generator.choice(belief.points, count, p=belief.masses)
        return self._line.points(values), [], []

    def mixture(self, belief: GridLaw) -> Mixture:
        most = min(most_components(self.scenario), _MOST_GAUSSIANS)
        if belief.table:
            return self._embedded(as_gaussians(belief.table, np.sqrt(belief.moments()[1]), most))
        atoms = Mixture(belief.masses, belief.points[:, None], np.zeros((len(belief.masses), 1, 1)))
        return self._embedded(atoms.select(np.sort(np.argsort(-belief.masses)[: most_components(self.scenario)])))

    def density(self, belief: GridLaw, law: Mixture, simulation: Simulation) -> Density:
        if not belief.table or self.scenario.system.dimension > 1:
            reason = "some states are known exactly" if belief.table else "it is made of separate values"
            return Density(warnings=[no_density(reason, belief.time)])
        gaps = np.abs(law.log_density(belief.points[:, None]) - belief.table.at(belief.points))
        error = float(np.minimum(gaps, 10) @ belief.masses)
        return Density(law.log_density(simulation.returned()), error, law, notes={"density_source": "grid"})

    def can_lose_track(self) -> bool:
        return False

    def account(self, belief: GridLaw) -> Account:
        return Account(diagnostics={"filter": self.name, "steps": 0})

    def _look(self, belief: GridLaw, reading: Reading) -> tuple[Array, Any]:
        points = self._line.points(belief.points)
        defined = reading.logs(points) < np.inf if reading.count else np.ones(len(belief.masses), bool)
        if belief.masses @ ~defined > _UNDEFINED:
            raise reading.not_finite()
        logs, prediction = reading.look(points, belief.masses * defined, scored=len(defined))
        return np.where(defined, logs, -np.inf), prediction

    def _conditioned(self, belief: GridLaw, reading: Reading) -> tuple[GridLaw, float]:
        if (prior := belief.table) is not None:
            table = tabulate(lambda values: prior.at(values) + self._logs(reading, values), prior.nodes)
            if table is None:
                raise BeyondGridError("the observation is impossible at every node")
            return GridLaw.of_table(belief.time, table)
        logs = self._logs(reading, belief.points)
        if not np.isfinite(top := (logs + np.log(belief.masses)).max()):
            raise reading.impossible()
        factors = np.exp(np.minimum(logs - top, 700))
        total = float(factors @ belief.masses)
        kept = factors * belief.masses > _LEAST_MASS * total
        tallies = None if belief.tallies is None else (belief.tallies * factors / total)[:, kept]
        masses = (factors * belief.masses / total)[kept]
        return belief._replace(points=belief.points[kept], masses=masses, tallies=tallies), float(top + np.log(total))

    def _logs(self, reading: Reading, values: Array) -> Array:
        logs = reading.logs(self._line.points(values))
        return np.where(logs < np.inf, logs, -np.inf)

    def _embedded(self, law: Mixture) -> Mixture:
        """From the moving state to all."""
        size, state = self.scenario.system.dimension, self._line.state
        covariances = np.zeros((len(law), size, size))
        covariances[:, state, state] = law.covariances[:, 0, 0]
        return Mixture(law.weights, self._line.points(law.means[:, 0]).T, covariances)


def _count_objection(system: System, state: int) -> str | None:
    rules = system.rules
    if not system.drift[state].is_number(0) or rules.mirrors:
        return "a state with a drift or with walls to have noise"
    if len(rules.rated) < len(rules.events) or any(event.uniforms for event in rules.events):
        return "every event of a count to have a `rate`, and no `draws`"
    changes = [*rules.watched, *(new for event in rules.events for new in event.resets.values())]
    return "a count's rates to change with time only by steps" if uses(changes, [system.graph.time]) else None


@contextmanager
def _holding(time: float) -> Iterator[None]:
    try:
        yield
    except BeyondGridError as error:
        raise UnsuitedError(f"At t = {time:.6g} the grid cannot hold the law: {error}.") from None
