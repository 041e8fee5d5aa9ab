"""A job with no observations: one ensemble, which the density's method follows from each output time to the next."""

from proxflow.common.arrays import Array
from proxflow.densities.method import Account, Method, Simulation
from proxflow.outputs.report import Output
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planning.plan import Plan
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import Filter, Innovation, Moments
from proxflow.sequential.readings import Reading
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Stop

_PATHS_END = 0.7
"""The paths take this share of the progress. The rest is left for fitting the last density."""


class Forecast(Filter):
    """The filter that meets no readings. Its belief is the ensemble itself, which moves in place."""

    def __init__(self, scenario: Scenario, setup: Setup, method: Method, plan: Plan) -> None:
        super().__init__(scenario, setup)
        self._simulation = Simulation(scenario, plan, plan.launch(scenario, setup.run), setup.run)
        self._stops = plan.stops(scenario)
        if scenario.request.method.type == "mixture":
            self._simulation.paths.on_progress = setup.run.towards(_PATHS_END)
        with setup.run.clock("proximal"):
            self._follower = method.follow(self._simulation)

    def start(self) -> Ensemble:
        return self._simulation.paths

    launch = start

    def predict(self, belief: Ensemble, stop: Stop) -> tuple[Ensemble, list[Moments]]:
        assert stop.output is not None
        with self.setup.run.clock("proximal"):
            self._follower.move(self._stops[stop.output])
        return belief, []

    def update(self, belief: Ensemble, reading: Reading) -> tuple[Ensemble, Innovation]:
        raise AssertionError("A forecast has no readings.")

    def moments(self, belief: Ensemble) -> tuple[Array, Array]:
        return belief.moments()[:2]

    def output(self, belief: Ensemble, index: int) -> Output:
        with self.setup.run.clock("proximal"), self.setup.run.creeping(1 / (len(self._stops) - index)):
            return Output(self._simulation, self._follower.density(index))

    def account(self, belief: Ensemble) -> Account:
        return self._follower.account()
