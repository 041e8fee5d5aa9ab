"""The point-mass filter (Bucy and Senne, 1971): the law of one state on a grid that follows it, tails and all."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from api_schemas.laws import Empirical
from proxflow.common.arrays import Array
from proxflow.densities.method import Account, Density, Simulation
from proxflow.densities.mixture import no_density
from proxflow.expressions.graph import CONSTANT, uses
from proxflow.laws.gaussians import Mixture
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import JoinedStart, SampledStart, outline
from proxflow.models.sensor import LogLikelihoodErrors
from proxflow.models.system import System
from proxflow.paths.particles import Drawn
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import FORGETS, Innovation, Moments, Symptom, UnsuitedError
from proxflow.sequential.filters.pathless import PathlessFilter
from proxflow.sequential.grids.chain import BeyondGridError
from proxflow.sequential.grids.counts import Counts
from proxflow.sequential.grids.diffusion import Diffusion
from proxflow.sequential.grids.exact import ExactReading
from proxflow.sequential.grids.far_states import FarStates
from proxflow.sequential.grids.gaussians import as_gaussians
from proxflow.sequential.grids.line import GridLaw, Line, moving_states
from proxflow.sequential.grids.start import first_law
from proxflow.sequential.grids.table import tabulate
from proxflow.sequential.readings import GaussianReading, Prediction, Reading
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Stop

_MOST_GAUSSIANS = 1024
"""The law is written as at most so many, since fitting their weights takes the square of their number."""
_UNEXPLORED = 5e-4
"""The effective share of the law that a reading keeps, under which it has gone where hardly any mass was."""
_UNDEFINED = 1e-7
"""The most mass on which a likelihood may be undefined, as it may be where no path would go."""
_LEAST_MASS = 1e-60
"""A point that a reading leaves a smaller share is dropped."""
_BULK = 2.0
"""The size of a residual, up to which the law is right with no special care."""
_FEWEST_POINTS = 8
"""A likelihood that spans fewer points is too sharp for them to predict its reading."""
_REFINING = 32
"""Each cell is then cut into so many."""


class GridFilter(PathlessFilter):
    """It predicts by the Fokker-Planck or the master equation, and multiplies by each reading's likelihood."""

    name = "grid"

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        analysis = self.propagator.analysis
        self.line = Line(scenario, analysis.system)
        self._far_states = FarStates()
        self._symptoms: list[Symptom] = []
        with self.holding(scenario.request.start_time):
            self.equation = Diffusion(analysis, self.line) if scenario.system.noises else Counts(analysis, self.line)

    @staticmethod
    def objection(scenario: Scenario) -> str | None:
        system = scenario.system
        law = outline(scenario.start)
        if isinstance(scenario.start, JoinedStart):
            return "a start with no laws under `add`, or only normal ones"
        if system.rules.remembers:
            return FORGETS
        if any(sensor.resets for sensor in scenario.sensors):
            return "sensors with no `then`"
        if isinstance(scenario.start, SampledStart):
            return "a stationary law that is found exactly, and this one had to be simulated"
        if len(moving := moving_states(system)) != 1:
            return f"one state that moves, and this model has {len(moving)}"
        if np.delete(np.diag(scenario.start.moments()[1]), moving).any():
            return "the states that do not move to be known exactly"
        rules = system.rules
        spreads = law.covariances[:, moving[0], moving[0]]
        if rules.periods or rules.stops or any(wall.place.rank > CONSTANT for wall in rules.mirrors):
            return "walls that reflect and stand still, and no path that stops"
        if not system.noises:
            own = scenario.start.laws[moving[0]] if isinstance(scenario.start, IndependentStart) else None
            values = np.array(own.values) if isinstance(own, Empirical) else law.means[:, moving[0]]
            is_whole = (isinstance(own, Empirical) or not spreads.any()) and not (values % 1).any()
            return _count_objection(system, moving[0]) or (None if is_whole else "a count to start at whole numbers")
        if spreads.any() and not spreads.all():
            return "a start that has a density, or that is made of points alone"
        return "a state with noise to have no events" if rules.events else None

    def start(self) -> GridLaw:
        with self.holding(self.scenario.request.start_time):
            law = first_law(self.scenario, self.line, getattr(self.equation, "bounds", None))
        return (
            self.equation.with_tallies(law)
            if isinstance(self.equation, Counts) and not self.setup.likelihood_only
            else law
        )

    def predict(self, belief: GridLaw, stop: Stop) -> tuple[GridLaw, list[Moments]]:
        if stop.time == belief.time:
            return belief, []
        instants = self.instants(stop)
        sure = [one for one in stop.readings if one.sensor.gate is None]
        after, moments = self._forward(belief, stop.time, instants, sure)
        # The grid is not to chase a wild reading, so one that has a gate must pass it first.
        if passing := [one for one in stop.readings if one not in sure and self._passes_in_a_tail(after, one)]:
            after, moments = self._forward(belief, stop.time, instants, sure + passing)
        return after, self.history(instants, moments)

    def history(self, instants: Array, moments: Array) -> list[Moments]:
        """Takes a row of the moving state's mean and variance for each instant."""
        passed = self._embedded(Mixture(np.ones(len(instants)), moments[:, :1], moments[:, 1:, None]))
        return list(zip(instants, passed.means, passed.covariances, strict=True))

    @contextmanager
    def holding(self, time: float) -> Iterator[None]:
        try:
            yield
        except BeyondGridError as error:
            raise UnsuitedError(f"At t = {time:.6g} the grid cannot hold the law: {error}.") from None

    def update(self, belief: GridLaw, reading: Reading) -> tuple[GridLaw, Innovation]:
        with self.setup.run.clock("proximal"), self.holding(reading.time):
            logs, prediction = self._look(belief, reading)
            if not reading.is_used:
                return belief, Innovation(reading, 0.0, self.scenario.ensemble, prediction)
            after, log = self._conditioned(belief, reading)
        ratios = np.exp(logs - logs.max())
        mean, variance = belief.moments()
        is_far = self._far_states.are_favoured(mean, np.sqrt(variance), partial(self._possible_logs, reading), log)
        if is_far and not self._symptoms:
            self._symptoms = [(reading.time, "the observations point further into its tails than it holds them")]
        shift = 0.0
        if not prediction and variance and (ratios @ belief.masses) ** 2 < _UNEXPLORED * (ratios**2 @ belief.masses):
            # Under light tails, a few standard deviations can be far beyond any chance.
            shift = belief.normal_score(after.quantiles(np.array([0.5]))[0])
        return after, Innovation(reading, log, self.scenario.ensemble, prediction, shift)

    def moments(self, belief: GridLaw) -> tuple[Array, Array]:
        mean, variance = belief.moments()
        return self._embedded(Mixture.single(np.array([mean]), np.array([[variance]]))).moments()

    def draw(self, belief: GridLaw) -> Drawn:
        count = self.scenario.ensemble
        generator = self.generator
        if isinstance(self.equation, Counts):
            values, counts, firsts = self.equation.draw(belief, count, generator)
            return self.line.points(values), counts, firsts
        return self.line.points(belief.quantiles(generator.random(count))), [], []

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

    def own_symptoms(self) -> list[Symptom]:
        return self._symptoms

    def account(self, belief: GridLaw) -> Account:
        return Account(diagnostics={"filter": self.name, "steps": 0})

    def _forward(self, belief: GridLaw, end: float, instants: Array, readings: list[Reading]) -> tuple[GridLaw, Array]:
        """The law must be right where these readings will draw it."""

        def focus(nodes: Array) -> Array:
            each = (exact.focus(nodes) if (exact := self._exact(one)) else self._logs(one, nodes) for one in readings)
            return np.asarray(sum(each))

        with self.setup.run.clock("proximal"), self.holding(end):
            return self.equation.forward(belief, end, instants, focus if readings else None)

    def _passes_in_a_tail(self, belief: GridLaw, reading: Reading) -> bool:
        _, prediction = self._look(belief, reading)
        assert prediction and reading.sensor.gate
        return bool(_BULK < np.nanmax(np.abs(prediction.residuals)) <= reading.sensor.gate)

    def _exact(self, reading: Reading) -> ExactReading | None:
        return ExactReading(reading, self.line) if isinstance(reading, GaussianReading) and reading.is_exact else None

    def _look(self, belief: GridLaw, reading: Reading) -> tuple[Array, Prediction | None]:
        points = self.line.points(belief.points)
        masses = belief.masses
        logs = reading.logs(points) if reading.count else np.zeros(len(masses))
        if masses @ ~(logs < np.inf) > _UNDEFINED:
            raise reading.not_finite()
        logs = np.where(logs < np.inf, logs, -np.inf)
        is_sharp = not np.exp(logs - logs.max()).sum() >= _FEWEST_POINTS if reading.count else len(reading.levels)
        if belief.table and is_sharp and not isinstance(reading.sensor.errors, LogLikelihoodErrors):
            values, masses, _ = belief.table.quadrature(belief.table.refined(_REFINING))
            points = self.line.points(values)
        return logs, reading.logs_and_prediction(points, _defined(reading, points, masses), are_draws=False)[1]

    def _conditioned(self, belief: GridLaw, reading: Reading) -> tuple[GridLaw, float]:
        if (prior := belief.table) is not None:
            nodes = prior.nodes
            if exact := self._exact(reading):
                roots, slopes = exact.roots(prior)
                if slopes.all():
                    return exact.conditioned(prior, roots, slopes)
                nodes = np.union1d(nodes, roots)  # The sensor is flat there, so the value has a chance of its own.
            table = tabulate(lambda values: prior.at(values) + self._logs(reading, values), nodes)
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
        logs = reading.logs(self.line.points(values))
        return np.where(logs < np.inf, logs, -np.inf)

    def _possible_logs(self, reading: Reading, values: Array) -> Array:
        """At the nearest values that the state can have."""
        bounds = [one.place for one in self.equation.bounds] if isinstance(self.equation, Diffusion) else [0, np.inf]
        return self._logs(reading, values.clip(bounds[0], bounds[1]))

    def _embedded(self, law: Mixture) -> Mixture:
        """Turns a law of the moving state into one of all the states."""
        size = self.scenario.system.dimension
        state = self.line.state
        covariances = np.zeros((len(law), size, size))
        covariances[:, state, state] = law.covariances[:, 0, 0]
        return Mixture(law.weights, self.line.points(law.means[:, 0]).T, covariances)


def _defined(reading: Reading, points: Array, masses: Array) -> Array:
    """The masses, without the next to none on which the sensor is not defined."""
    undefined = reading.undefined(points)
    return masses * ~undefined if masses @ undefined <= _UNDEFINED else masses


def _count_objection(system: System, state: int) -> str | None:
    rules = system.rules
    if not system.drift[state].is_number(0) or rules.mirrors:
        return "a state with a drift or with walls to have noise"
    if len(rules.rated) < len(rules.events) or any(event.uniforms for event in rules.events):
        return "every event of a count to have a `rate`, and no `draws`"
    changes = [*rules.watched, *(new for event in rules.events for new in event.resets.values())]
    return "a count's rates to change with time only by steps" if uses(changes, [system.graph.time]) else None
