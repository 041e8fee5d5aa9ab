"""Where the noise is slight, the start widened by what its paths gather on average, and carried by the drift alone."""

from functools import cached_property, partial

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.error import MEAN_DEVIATION
from proxflow.densities.method import Density, Simulation
from proxflow.densities.rivals.base import Entry, Rival
from proxflow.densities.thin.flows import Flows, has_flow, pulled_back
from proxflow.densities.thin.gathered import Gathered, shifts
from proxflow.densities.thin.pieces import Pieces
from proxflow.laws.gaussians import Mixture, is_regular, whitener
from proxflow.laws.initial import GaussianStart
from proxflow.models.discontinuities import change_of_flux

_MOST_STATES = 16
_PROBES, _FEW, _DRAWS = 128, 16, 16
_HOPELESS = 1.0
_STALE, _MOST_CUTS = 0.05, 3
"""The change in the widened start that calls for new pieces, and how often before the last time they are made."""


class Thin(Rival):
    name = "pulled_back"

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._scenario = simulation, simulation.scenario
        system, self._start = self._scenario.system, self._scenario.start
        self._hopeless = not (isinstance(self._start, GaussianStart) and system.dimension <= _MOST_STATES)
        self._hopeless |= not has_flow(self._scenario) or self._scenario.is_discontinuous(system.drift, change_of_flux)
        self._errors: dict[int, float] = {}
        self._cuts: list[tuple[Array, Pieces]] = []

    def entry(self, output: int, holder: Density) -> Entry | None:
        assert holder.error is not None
        if self._hopeless or not (law := self._widened(output)):
            return None
        error = self._error(checked := self._flows.check_after(output))
        self._hopeless = not error < _HOPELESS
        if self._hopeless or error > 2 * holder.error or not (widest := self._widened(checked)):
            return None
        if not (trial := self._flows.trial(output, widest)):
            return None
        function = pulled_back(law, trial.flow)
        logs, pieces = partial(function.log_density, rates=self._flows.rates), partial(self._pieces, output, law.law)
        return Entry(function, error + trial.error, logs, {"density_source": "pulled_back"}, pieces, holder.error / 2)

    @cached_property
    def _flows(self) -> Flows:
        return Flows(self._simulation)

    @cached_property
    def _spreads(self) -> Array:
        first = np.sqrt(np.diag(self._start.moments()[1]))
        return np.where(first > 0, first, self._simulation.paths.points.std(axis=1))

    @cached_property
    def _gathered(self) -> Gathered:
        return Gathered(self._scenario.system, self._spreads)

    @cached_property
    def _usual(self) -> list[Array]:
        """What paths from the start have gathered on average by each output time, for as long as that is finite."""
        rows, time, found = (
            self._gathered.begun(self._start.sample(_PROBES, self._flows.generator)),
            self._scenario.request.start_time,
            [],
        )
        for output, end in enumerate(self._scenario.request.times):
            rows, time = self._gathered.followed(rows, self._flows.rough(output, self._spreads), time), end
            if not np.isfinite(rows).all():
                break
            found.append(self._gathered.noises(rows).mean(axis=0))
        return found

    def _widened(self, output: int) -> GaussianStart | None:
        assert isinstance(self._start, GaussianStart)
        if output >= len(self._usual):
            return None
        law = self._start.law
        covariances = law.covariances + self._usual[output]
        return (
            GaussianStart(Mixture(law.weights, law.means, covariances))
            if np.isfinite(covariances).all() and is_regular(covariances)
            else None
        )

    def _error(self, output: int) -> float:
        """By how much the density would change if each path had the spread and the shift that it gathers itself."""
        if output not in self._errors and (law := self._widened(output)):
            starts, flow = law.sample(_PROBES, self._flows.generator), self._flows.rough(output, self._spreads)
            noises = self._gathered.noises(self._gathered.followed(self._gathered.begun(starts), flow, flow.start))
            whiten = whitener(np.einsum("k,kij->ij", law.law.weights, law.law.covariances))[0]
            misfit = _misfit(whiten @ (noises - self._usual[output]) @ whiten.T, self._flows.generator)
            if misfit < _HOPELESS:
                moved = whiten @ shifts(self._scenario.system, flow, self._flows, starts[:, :_FEW])
                misfit = float(np.hypot(misfit, MEAN_DEVIATION * np.linalg.norm(moved, axis=0).mean()))
            self._errors[output] = misfit if misfit < np.inf else np.inf
        return self._errors.get(output, np.inf)

    def _pieces(self, output: int, law: Mixture) -> Mixture | None:
        last, noise = len(self._scenario.request.times) - 1, self._usual[output]
        whiten = whitener(law.covariances[0])[0]
        stale = not self._cuts or np.abs(whiten @ (noise - self._cuts[-1][0]) @ whiten.T).max() > _STALE
        if stale and (len(self._cuts) < _MOST_CUTS or output == last):
            later = self._flows.checks_from(output)
            self._cuts.append((noise, Pieces(self._simulation, law, later, self._flows.generator)))
        return self._cuts[-1][1].at(output)


def _misfit(changes: Array, generator: np.random.Generator) -> float:
    """The mean error of a standard normal law's log density, on draws from laws whose covariances differ by these."""
    if not np.isfinite(changes).all():
        return np.inf
    variances = np.maximum(1 + np.linalg.eigvalsh(changes), 1e-12)
    squares = generator.standard_normal((_DRAWS, *variances.shape)) ** 2
    return float(np.abs((squares * (variances - 1) - np.log(variances)).sum(axis=2)).mean() / 2)
