"""The checks that become warnings. Each is named after its code, and gives None where all is well."""

from collections.abc import Callable

import numpy as np

from api_schemas.methods import MixtureMethod
from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.models.discontinuities import any_change
from proxflow.models.tables import beyond_tables
from proxflow.outputs.statistics import Tail
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.forcing import Forcing
from proxflow.paths.planning.plan import past_of
from proxflow.requests.scenario import Scenario

# Shares of the paths, up to which there is no warning.
_NEGATIVE_ROOT_SHARE = 0.001
_MOVED_SHARE = 0.001
_OUTSIDE_SHARE = 0.001
_UNRESOLVED_SHARE = 0.02
"""The paths that may be in doubt about a narrow feature, as a share of those that surely met it."""
_FIELD_ERROR = 0.05
"""The relative error of an average over groups, past which there is a warning."""
_FEWEST_PATHS = 30
"""An effective sample size under this is warned of, if it is also under a tenth of the ensemble."""
_DENSITY_ERROR = 0.3
"""The mean error of the log density, past which there is a warning."""
_VARIANCE_ERROR = 0.1
"""The relative standard error of a variance, past which its tails may be heavy."""
_EMPTY = 0.01
"""A state has emptied once every path is under this share of its largest mean."""


def jump_ignored(scenario: Scenario) -> Notice | None:
    for field, nodes in scenario.system.differentiated.items():
        if scenario.is_discontinuous(nodes, any_change):
            return Notice(
                code="jump_ignored",
                message=f"`{field}` jumps at some value of the state, and its derivative cannot show that, so the "
                "paths do not feel the jump. If they should, replace it with a smooth step such as tanh(x/width).",
            )
    return None


def start_moved(scenario: Scenario, paths: Ensemble, drawn: Array) -> Notice | None:
    """`drawn` holds the paths' starts, as the initial law gave them."""
    system = scenario.system
    rules = scenario.system.rules
    past = past_of(scenario)
    gaps = [wall.gap(system.states).below(0) for wall in rules.mirrors]
    gaps += [event.level.holds(event.level.gap) for event in rules.events if event.is_wall and event.level]
    beyond = system.program([system.graph.either(*gaps)])(drawn, paths.values())[0]
    if (share := paths.weights @ (beyond if past is None else beyond * ~past[0])) <= _MOVED_SHARE:
        return None
    return Notice(
        code="start_moved",
        message=f"{share:.1%} of the initial law lies beyond a wall. A reflecting wall has folded it back, and an "
        "absorbing one has stopped it at once. If that is not meant, move or narrow the initial law.",
    )


def negative_root(share: float) -> Notice | None:
    if share <= _NEGATIVE_ROOT_SHARE:
        return None
    return Notice(
        code="negative_root",
        message=f"On {share:.1%} of the paths the diffusion took the root of a negative number, which counts as "
        "zero. If the state should stay positive, check the parameters: the noise must die there, and the drift "
        "must not point outward.",
    )


def brief_unresolved(paths: Ensemble, forcing: Forcing, is_followed: bool) -> Notice | None:
    """Unless it `is_followed`, the law was moved by something else than these paths."""
    narrow_features = paths.stepper.substepping.narrow_features
    row = paths.stepper.unresolved_row
    if not forcing.is_resolved:
        what = "A function of time changes more suddenly or more often than steps can follow"
    elif narrow_features and (narrow_features.switches or narrow_features.pulses) and not is_followed:
        what = "The equation may have a narrow window or pulse, for which this `filter` does not look"
    elif row is not None and (share := paths.state[row] @ paths.weights) > _harmless_share(paths):
        what = (
            f"By t = {paths.time:.6g}, {100 * share:.2g}% of the paths met something shorter than their shortest step"
        )
    else:
        return None
    return Notice(
        code="brief_unresolved",
        message=f"{what}, so a pass, a pulse or a window may have been missed. Make it wider, give a smaller `step`, "
        "or write a sudden change as an event.",
    )


def _harmless_share(paths: Ensemble) -> float:
    """A path that only grazes a level is in doubt at any step. That is harmless while far more are sure."""
    levels = (
        {level for level, _ in paths.stepper.substepping.narrow_features.faces}
        if paths.stepper.substepping.narrow_features
        else ()
    )
    chances = (
        np.sign(paths.tally.counts[[event.level in levels for event in paths.system.rules.events]]) @ paths.weights
    )
    return _UNRESOLVED_SHARE * chances.min(initial=0.1)


def edge_crossed(scenario: Scenario, paths: Ensemble) -> Notice | None:
    """For paths that take plain steps, though the equation has edges."""
    for edge in () if paths.stepper.substepping.edges or not paths.index else scenario.edges:
        if any(other.plane == edge.plane.flipped() for other in scenario.edges):
            continue
        inflow = scenario.system.program([edge.inflow])(paths.points, paths.values())[0]
        if (share := paths.weights @ ((edge.plane.distances(paths.points) < 0) & (inflow >= 0))) > 0:
            return Notice(
                code="edge_crossed",
                message=f"The equation keeps {edge.plane.describe(scenario.system.names)}, but at t = {paths.time:.6g} "
                f"the plain steps of `stepwise` have taken {share:.2%} of the paths beyond that. Use `mixture`.",
            )
    return None


def coarse_mean_field(paths: Ensemble) -> Notice | None:
    field = paths.system.mean_field
    if field is None or not (error := field.error(paths.values(), paths.points, paths.weights)) > _FIELD_ERROR:
        return None
    return Notice(
        code="coarse_mean_field",
        message=f"At t = {paths.time:.6g} an average over pairs is off by about {error:.0%}, because it is narrow or "
        "singular beside the spread of the cloud. Use a smoother or a polynomial one in `interaction` or `averages`.",
    )


class TableCheck:
    """Finds the tables that were read beyond their ends.

    The paths mark where a step has done so. Other expressions are read at the outputs.
    """

    def __init__(self, scenario: Scenario) -> None:
        system = scenario.system
        self._exceeded = dict.fromkeys(scenario.exceeded, 1.0)
        asked = [*scenario.expectations.values(), *(node for nodes in scenario.planes.values() for node in nodes)]
        asked += [*system.drift, *system.amplitudes, *(system.mean_field.terms if system.mean_field else ())]
        asked += [node for sensor in scenario.sensors for node in getattr(sensor.errors, "function", ())]
        self._excesses = beyond_tables(asked)
        self._program = system.observer(list(self._excesses.values()))

    def outside_table(self, paths: Ensemble) -> Notice | None:
        beyond = dict(zip(self._excesses, self._program(paths.tally.observed, paths.values()) > 0, strict=True))
        beyond |= {
            name: beyond.get(name, False) | (paths.state[row] > 0) for name, row in paths.stepper.table_rows.items()
        }
        shares = {name: float(paths.weights @ marks) for name, marks in beyond.items()} | self._exceeded
        if not (named := [f"`{name}` on {share:.1%}" for name, share in shares.items() if share > _OUTSIDE_SHARE]):
            return None
        return Notice(
            code="outside_table",
            message=f"By t = {paths.time:.6g} a table was read beyond its ends, where it holds its last value: "
            f"{', '.join(named[:8])} of the paths. Add points that cover them.",
        )


def heavy_tails(tails: list[Tail], peaks: Callable[[], Array], time: float) -> Notice | None:
    """A small ensemble's variance is uncertain even for a Gaussian law, which is no cause to warn.

    Nor is a state that has emptied on every path, beside the largest mean that it has had.
    """
    errors, paths, farthest = np.array(tails).T
    gaussian = np.sqrt(2 / paths)
    heavy = errors > np.maximum(_VARIANCE_ERROR, np.minimum(5 * gaussian, 0.7 + gaussian / 2))
    if not heavy.any() or not (variance_error := (errors * heavy * (farthest > _EMPTY * peaks())).max()):
        return None
    return Notice(
        code="heavy_tails",
        message=f"At t = {time:.6g} a few far paths make up much of a variance, which is uncertain by "
        f"{variance_error:.0%} or more. Prefer `quantiles`, or raise `ensemble`.",
    )


def depleted_ensemble(effective: float | None, paths: int, time: float) -> Notice | None:
    if effective is None or not effective < min(_FEWEST_PATHS, paths / 10):
        return None
    return Notice(
        code="depleted_ensemble",
        message=f"At t = {time:.10g} the ensemble is worth only {effective:.0f} paths, so the law and its standard "
        "errors are unreliable from there on. Raise `ensemble`. In a chain of jobs, raise `particles` too, or filter "
        "the whole series in one job.",
    )


def collapsed_past(effective: float, paths: int, has_strayed: bool, time: float) -> Notice | None:
    if effective >= min(_FEWEST_PATHS, paths / 10) and not has_strayed:
        return None
    cause = (
        "later readings point far from the filter's paths"
        if has_strayed
        else f"they have only {effective:.0f} distinct pasts"
    )
    return Notice(
        code="collapsed_past",
        message=f"Before t = {time:.10g} the smoothed paths and their standard errors are unreliable, since {cause}. "
        "Raise `ensemble`, or narrow the prior. If an early reading is wild, make it null.",
    )


def approximate_events(names: list[str], time: float) -> Notice | None:
    if not names:
        return None
    return Notice(
        code="approximate_events",
        message=f"At t = {time:.10g} the filter ran short of paths and moved them apart, which may have made their "
        f"record of {', '.join(f'`{name}`' for name in names)} untrue. Such an event's chance, count and time may be "
        "wrong by far more than their standard errors, and so may the likelihood. Narrow the prior, or raise "
        "`ensemble`.",
    )


def inaccurate_density(error: float | None, time: float) -> Notice | None:
    if error is None or not error > _DENSITY_ERROR:
        return None
    return Notice(
        code="inaccurate_density",
        message=f"At t = {time:.6g} the log density is off by about {error:.2f}. Use a larger `ensemble`, fewer "
        "states, or a smaller `step` if you gave one. The points and moments do not depend on the density.",
    )


def tolerance_missed(scenario: Scenario, error: float | None, time: float) -> Notice | None:
    method = scenario.request.method
    if not isinstance(method, MixtureMethod) or method.tolerance is None or error is None or error <= method.tolerance:
        return None
    return Notice(
        code="tolerance_missed",
        message=f"At t = {time:.6g} the log density is off by about {error:.2g}, and `tolerance` is "
        f"{method.tolerance:g}. No means at hand did better. `density_error` has the figure for each time.",
    )
