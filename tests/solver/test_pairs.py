"""Every feature beside every other, held to what must be true of any job. A new feature joins `FEATURES`."""

import random
from functools import cache
from itertools import combinations

import numpy as np
import pytest

from proxflow import RequestError, propagate, validate
from proxflow.outputs.formats.studies import regions_of
from tests.solver.support import assert_standard_scores

# All is written for x in the unit `a` and t in the unit `c`. The state z has nothing to do with the others.
DRIFT = ["a/c*(push + y - x/a - 0.3*sin(x/a))", "-y/c", "-z/c"]
NOISE = ["0.5*a/sqrt(c)", "0.4/sqrt(c)", "1/sqrt(c)"]
SEEN_AT = [0.25, 0.5, 0.75, 1.0]
POINTS = np.random.default_rng(0).normal([0.3, 0, 0], [0.15, 0.3, 0.5], (250, 3))
JUMP = {"j": {"type": "uniform", "lower": "-0.3*a", "upper": "0.4*a"}}
LIFT = {"points": [-5, 0, 1, 5], "values": [0.9, 0.4, 0.2, 0], "between": "smooth"}
LAWS = {
    "x": {"type": "uniform", "lower": 0, "upper": "0.6*a"},
    "y": {"type": "uniform", "lower": -0.5, "upper": 0.5},
    "z": {"type": "normal", "mean": 0, "std": 0.5},
}
PLANE = {"of": ["x/a", "y"], "levels": 0.9}
MARK = {"at": ["0.8*c"], "record": {"highest": "peak"}}


def wall(kind, **sides):
    return lambda a, c: {"model": {"boundaries": {"x": {"type": kind} | sides}}}


def event(name, **fields):
    return lambda a, c: {"model": {"events": {name: fields}}}


def sensors(*each):
    rows = {"values": [0.4, 0.2, 0.5, 0.6]}
    return lambda a, c: {"observations": [rows | {"times": np.multiply(SEEN_AT, c)} | fields for fields in each]}


def start(**fields):
    return lambda a, c: {"initial": fields}


FEATURES = {
    "wall": {
        "reflecting": wall("reflecting", lower="-0.5*a"),
        "absorbing": wall("absorbing", lower="-0.5*a"),
        "periodic": wall("periodic", lower="-2*a", upper="2*a"),
    },
    "level": {
        "recorded": event("high", when="x >= 0.8*a"),
        "reset": event("high", when="x >= 0.9*a", then={"x": "0.4*a"}),
        "stopped": event("high", when="x >= 1.1*a", then="stop"),
        "guarded": event("high", when="hypot(x/a - 0.8, y) < 0.3", then={"y": 0.5}, **{"if": "y < 0", "from": "0.4*c"}),
    },
    "timed": {
        "dose": event("dose", at=["0.3*c", "0.5*c"], then={"y": "y + 0.3"}),
        "drawn": event("dose", at=["0.5*c"], then={"y": "y + j/a"}, draws=JUMP),
        "course": event("dose", every="0.25*c", until="c", then={"y": "y + 0.2"}, **{"if": "y < 0.3", "from": 0}),
    },
    "rate": {
        "flips": event("jump", rate="2/c", then={"y": "0.5 - y"}),
        "jumps": event("jump", rate="(2 + y^2)/c", then={"x": "max(x + j, -0.4*a)"}, draws=JUMP),
    },
    "input": {
        "input": lambda a, c: {
            "model": {"definitions": {}, "inputs": {"push": {"times": [0, 0.4 * c, 2 * c], "values": [0, 0.8, -0.5]}}}
        },
        "table": lambda a, c: {"model": {"definitions": {"push": "lift(y)"}, "tables": {"lift": LIFT}}},
        "pulse": lambda a, c: {"model": {"definitions": {"push": "300*exp(-((t/c - 0.603)/0.001)^2)"}}},
    },
    "noise": {"correlated": lambda a, c: {"model": {"correlation": [[1, 0.7, 0], [0.7, 1, 0], [0, 0, 1]]}}},
    "start": {
        "mixture": start(
            type="gaussian_mixture",
            weights=[1, 2],
            means=[["0.1*a", 0.2, 0], ["0.4*a", -0.2, 0]],
            covariances=[["0.01*a^2", 0.05, 0.25]] * 2,
        ),
        "particles": lambda a, c: {"initial": {"type": "particles", "points": POINTS * [a, 1, 1]}},
        "independent": start(
            type="independent",
            laws={
                "x": {"type": "uniform", "lower": 0, "upper": "0.6*a"},
                "y": 0,
                "z": {"type": "normal", "mean": 0, "std": 0.5},
            },
        ),
        "marginals": start(type="marginals", laws=LAWS, correlation=[[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]]),
        "stationary": start(
            type="stationary",
            add={
                "x": {"type": "uniform", "lower": 0, "upper": "0.6*a"},
                "z": {"type": "normal", "mean": 0, "std": 0.5},
            },
        ),
    },
    "observations": {
        "gaussian": sensors({"function": "x/a", "covariance": 0.04}),
        "exact": sensors({"function": "x/a", "covariance": 0}),
        "several": sensors(
            {"names": ["w"], "log_likelihood": "-2*log(1 + (w - x/a)^2/0.1)", "then": {"y": "y/2"}},
            {
                "laws": {"type": "poisson", "mean": "3*exp(y)"},
                "values": [2, 5, 90, 3],
                "gate": 4,
                "before_events": True,
            },
        ),
    },
    "method": {
        "density": lambda a, c: {"method": "mixture"},
        "section": lambda a, c: {"method": {"type": "mixture", "states": ["x"]}},
    },
    "study": {
        "regions": lambda a, c: {"regions": {"now": PLANE}},
        "extremes": lambda a, c: {"model": {"extremes": {"peak": {"max": "x/a"}}, "events": {"mark": MARK}}},
        "averages": lambda a, c: {
            "model": {"averages": {"center": "other.x/a"}, "drift": [DRIFT[0], "(center/2 - y)/c", DRIFT[2]]}
        },
    },
}
CROWD, PEAKS = ("study", "averages"), ("study", "extremes")
REFUSED = [(("level", "stopped"), ("start", "stationary"))]
REFUSED += [(("observations", name), CROWD) for name in FEATURES["observations"]]
COSTLY = {"guarded", "pulse", "stationary", "exact", "density"}
"""Their costs multiply, so two of them meet only once."""


@cache
def covering():
    """Choices of one feature or none from each group, among which every pair of features occurs."""
    groups = {group: [None, *features] for group, features in FEATURES.items()}
    left = {pair for pair in combinations([(g, f) for g in groups for f in FEATURES[g]], 2) if pair[0][0] != pair[1][0]}
    generator, found, left = random.Random(0), [], left - set(REFUSED)

    def worth(choice):
        pairs = set(combinations(choice, 2))
        repeated = [pair for pair in pairs - left if pair[0][1] in COSTLY and pair[1][1] in COSTLY]
        return len(left & pairs) - 100 * (len(pairs.intersection(REFUSED)) + len(repeated))

    def improved(choice):
        """One group at a time. Where nothing is gained, it takes no feature."""
        for k, (group, names) in 2 * [*enumerate(groups.items())]:
            choice = max(((*choice[:k], (group, name), *choice[k + 1 :]) for name in names), key=worth)
        return choice

    while left:
        tries = [tuple((group, generator.choice(names)) for group, names in groups.items()) for _ in range(20)]
        found.append(max(map(improved, tries), key=worth))
        left -= set(combinations(found[-1], 2))
    return [tuple((group, name) for group, name in choice if name) for choice in found]


def each_feature_once(choices):
    """A few of the choices, among which every feature occurs."""
    left, found = set().union(*choices), []
    while left:
        found.append(max(choices, key=lambda choice: len(left.intersection(choice))))
        left -= set(found[-1])
    return found


def request_of(choice, a=1.0, c=1.0, seed=1):
    model = {"type": "sde", "states": ["x", "y", "z"], "drift": DRIFT, "diffusion": NOISE}
    model |= {"parameters": {"a": a, "c": c}, "definitions": {"push": 0.3}}
    request = {"initial": {"mean": ["0.3*a", 0, 0], "covariance": ["0.02*a^2", 0.09, 0.25]}, "times": [1.25 * c]}
    request |= {"method": "samples", "ensemble": 2000, "step": c / 40, "seed": seed}
    for group, name in choice:
        change = FEATURES[group][name](a, c)
        for field, value in change.pop("model", {}).items():
            model[field] = model.get(field, {}) | value if field == "events" else value
        request |= change
    return request | {"model": model}


def without(choice, *features):
    return tuple(one for one in choice if one not in features)


@cache
def plain(choice):
    return propagate(request_of(choice))


def figures(result, unit=1.0, events=True):
    """Of x, y and the events at the last time, with their standard errors."""
    scale = np.array([unit, 1])
    means, errors, spreads = (part[-1, :2] / scale for part in (result.mean, result.mean_stderr, result.std))
    rows = [*zip(means, errors, strict=True), *zip(spreads, 1.2 * errors, strict=True)]
    for record in result.events.values() if events else ():
        rows += [(record.probability[-1], record.probability_stderr[-1]), (record.count[-1], record.count_stderr[-1])]
        rows += [(one.value, one.stderr) for one in record.recorded.values()]
    for region in regions_of(result).values():  # An area is known about as well as a variance.
        rows += [(np.log(region.area[-1, 0]), 3 * (errors / spreads).max())]
    return np.array(rows)


def assert_agree(one, other):
    gaps, errors = np.abs(one[:, 0] - other[:, 0]), np.hypot(one[:, 1], other[:, 1])
    assert (gaps <= 4 * errors + 0.004).all(), np.c_[one, other]


def likelihood(*results):
    errors = [one.log_likelihood_stderr or 0 for one in results]
    return np.array([[sum(one.log_likelihood or 0 for one in results), np.linalg.norm(errors)]])


def over(choices):
    return pytest.mark.parametrize("choice", choices, ids=lambda choice: "-".join(name for _, name in choice))


def stops(choice):
    return bool({"absorbing", "stopped"} & {name for _, name in choice})


def readings_of_z(choice):
    """They are sharp enough to resample the paths. A path that stops holds its z, which would then tell of x."""
    values = [None] * 4 if stops(choice) else [0.1, -0.1, 0.2, 0.0]
    return {"function": "z", "covariance": 0.05, "times": SEEN_AT, "values": values}


@over(each_feature_once([choice for choice in covering() if CROWD not in choice]))
def test_readings_of_something_else_change_nothing(choice):
    """The copies of a resampled path must go their own ways."""
    request = request_of(choice, seed=2)
    result = propagate(request | {"observations": [readings_of_z(choice), *request.get("observations", ())]})
    vouched = all(warning.code != "approximate_events" for warning in result.warnings)
    assert_agree(figures(result, events=vouched), figures(plain(choice), events=vouched))


UNIT, CLOCK = 1e-4, 3600.0


@over(each_feature_once(covering()))
def test_two_chained_jobs_in_other_units_agree_with_one(choice):
    request, results, law = request_of(choice, UNIT, CLOCK, seed=3), [], {}
    for first, last, rows in ((0, 0.5, slice(2)), (0.5, 1.25, slice(2, 4))):
        part = {"start_time": first * CLOCK, "times": [last * CLOCK]} | law
        if seen := request.get("observations"):
            part["observations"] = [one | {"times": one["times"][rows], "values": one["values"][rows]} for one in seen]
        if "points" not in request["initial"] and not law:
            part["particles"] = request["ensemble"]
        results.append(propagate(request | part))
        law = {"initial": results[-1].as_initial()}
    chained, whole = figures(results[1], UNIT, events=False), figures(plain(choice), events=False)
    if not seen:  # A forecast takes its start as exact.
        chained[:, 1] += (results[0].std[0, :2] / [UNIT, 1]).max() / np.sqrt(results[0].settings.particles)
    assert_agree(chained, whole)
    assert_agree(likelihood(*results), likelihood(plain(choice)))


def smoothing(choice, a=1.0, c=1.0):
    """It asks for the law between two readings, unless a feature rules smoothing out."""
    request = request_of(choice, a, c, seed=5)
    if CROWD in choice or PEAKS in choice:
        return request
    idle = {"function": "x", "covariance": 1, "times": [0.6 * c], "values": [None]}
    seen = [idle, *request.get("observations", ())]
    return request | {"smooth": True, "times": [0.6 * c, 1.25 * c], "observations": seen}


@cache
def rescaled(choice):
    return propagate(smoothing(choice, UNIT, CLOCK))


@over(covering())
def test_other_units_and_smoothing_change_nothing_at_the_end(choice):
    assert_agree(figures(rescaled(choice), UNIT), figures(plain(choice)))
    assert_agree(likelihood(rescaled(choice)), likelihood(plain(choice)))
    assert np.isnan(rescaled(choice).density_error[-1]) == np.isnan(plain(choice).density_error[-1])


def test_the_standard_errors_match_the_gaps_over_all_the_choices():
    """Errors that are too large would pass each comparison alone."""
    pairs = [(figures(rescaled(choice), UNIT), figures(plain(choice))) for choice in covering()]
    for rows in (slice(2), slice(4, None)):  # The means, and then the events and the regions.
        one, other = (np.concatenate([table[rows] for table in side]) for side in zip(*pairs, strict=True))
        errors = np.hypot(one[:, 1], other[:, 1])
        is_random = errors > 1e-3
        assert_standard_scores((one[:, 0] - other[:, 0])[is_random] / errors[is_random], factor=1.7)


@over(each_feature_once([without(choice, CROWD, PEAKS) for choice in covering() if not stops(choice)]))
def test_smoothing_agrees_with_a_filter_that_keeps_a_copy(choice):
    """The state z is given over to holding x as it was between two readings. A path that has stopped takes no copy."""
    request = smoothing(choice) | {"smooth": False, "method": "samples", "seed": 6}
    request["model"] |= {"drift": [*DRIFT[:2], 0], "diffusion": [*NOISE[:2], 0]}
    request["observations"][0] |= {"then": {"z": "x"}}
    kept, past = propagate(request), rescaled(choice)
    assert_agree(np.c_[past.mean[0, 0], past.mean_stderr[0, 0]] / UNIT, np.c_[kept.mean[1, 2], kept.mean_stderr[1, 2]])


@pytest.mark.parametrize("choice", REFUSED)
def test_a_pair_that_cannot_combine_is_refused_by_name(choice):
    with pytest.raises(RequestError, match=choice[1][1]):
        validate(request_of(choice))


ALONE = [(), *(((group, name),) for group in FEATURES for name in FEATURES[group] if group != "observations")]
OBSERVABLE = without(ALONE, (CROWD,))


@pytest.mark.parametrize("choice", OBSERVABLE, ids=lambda choice: choice[0][1] if choice else "plain")
def test_each_filter_agrees_with_the_paths_or_is_refused_by_name(choice):
    request = request_of((*choice, ("observations", "gaussian"))) | {"step": 0.01}
    request["model"]["drift"] = ["a/c*(push + y - x/a)", *DRIFT[1:]]
    paths = propagate(request | {"filter": "particle"})
    for name in ("kalman", "grid", "unscented", "ensemble_kalman"):
        try:
            result = propagate(request | {"filter": name})
        except RequestError as error:
            assert f"/filter: `{name}` needs" in str(error)
        else:
            assert_agree(figures(result), figures(paths))
            assert_agree(likelihood(result), likelihood(paths))
            assert result.diagnostics["filter"] == name


@pytest.mark.parametrize("choice", OBSERVABLE, ids=lambda choice: choice[0][1] if choice else "plain")
def test_a_fit_s_trial_has_the_likelihood_of_the_whole_job(choice):
    fit = {"parameters": {"a": {"lower": 0}}, "max_evaluations": 2}
    result = propagate(request_of((*choice, ("observations", "gaussian"))) | {"fit": fit, "ensemble": 500})
    assert abs(result.fit.log_likelihood - result.log_likelihood) < 6 * result.log_likelihood_stderr + 1e-3


@pytest.mark.parametrize("choice", ALONE, ids=lambda choice: choice[0][1] if choice else "plain")
def test_stepwise_moves_the_same_paths_or_is_refused_by_name(choice):
    request = request_of(choice) | {"ensemble": 500}
    linear = {"type": "linear", "A": [[-1, 1, 0], [0, -1, 0], [0, 0, -1]], "B": np.diag([0.5, 0.4, 1]), "drift": None}
    request["model"] = {k: v for k, v in (request["model"] | linear).items() if k not in ("drift", "diffusion")}
    request["particles"] = len(request["initial"].get("points", POINTS))
    try:
        result = propagate(request | {"method": "stepwise"})
    except RequestError as error:
        assert "`stepwise` needs" in str(error)
    else:
        np.testing.assert_array_equal(result.points, propagate(request | {"method": "samples"}).points)


SPLIT = [choice for choice in covering() if ("start", "stationary") not in choice and ("input", "pulse") not in choice]


@over(SPLIT[1:2])
def test_splitting_agrees_with_plain_paths(choice, monkeypatch):
    """On an outcome that is common, and so can be counted too."""
    for name, value in (
        ("precision._FEWEST_MET", 10**9),
        ("precision._FIRST_PATHS", 256),
        ("precision._FEWEST_RUNS", 6),
    ):
        monkeypatch.setattr(f"proxflow.repeats.{name}", value)
    for name in ("rare.scouting._PILOT_PATHS", "rare.scouting._SCOUTS", "rare.runs.PATHS"):
        monkeypatch.setattr(f"proxflow.repeats.{name}", 1024)
    request = request_of([one for one in choice if one[0] not in ("observations", "method") and "averages" not in one])
    request["expectations"] = {"high": "x/a + y > 0.9"}
    both = [propagate(request | more).expectations["high"] for more in ({}, {"precision": {"high": 0.2}})]
    assert_agree(*(np.c_[one.value, one.stderr] for one in both))
