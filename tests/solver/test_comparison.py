"""Comparisons, against POT and closed forms, and their p-values over seeds."""

import numpy as np
import ot
import pandas as pd
import pytest
from scipy import stats

from proxflow import RequestError, UnavailableError, propagate
from proxflow.comparison.transport import wasserstein

CIRCLE = {"x": {"type": "periodic", "lower": 0, "upper": 4}}


def job(drift, diffusion=1, mean=0, covariance=1, states="xy", model=None, **rest):
    model = {"type": "sde", "states": list(states[: len(drift)]), "drift": drift, "diffusion": diffusion} | (
        model or {}
    )
    request = {"model": model, "initial": {"mean": mean, "covariance": covariance}, "times": [1], "step": 0.1}
    return request | {"ensemble": 500, "particles": 100, "seed": 1} | rest


def standing(mean, covariance, **rest):
    return propagate(job([0] * len(mean), 1e-5, mean, covariance, **{"particles": 500} | rest))


@pytest.mark.parametrize(("sizes", "period"), [((70, 45, 1), 0), ((60, 60, 3), 0), ((7, 63, 2), 0), ((50, 50, 2), 3)])
def test_the_distance_is_the_optimal_transport_s(sizes, period):
    n, m, size = sizes
    rng, periods = np.random.default_rng(0), np.r_[period, np.zeros(size - 1)]
    first, second = rng.normal(size=(n, size)), rng.gamma(2, 1, (m, size))
    gaps = first[:, None] - second
    gaps[..., 0] -= period * np.rint(gaps[..., 0] / (period or 1))
    assert wasserstein(first, second, periods) == pytest.approx(ot.emd2([], [], (gaps**2).sum(axis=2)) ** 0.5)


def weighted(seed):
    points = np.random.default_rng(seed).normal(0, 2, 200)
    initial = {"type": "particles", "points": points, "log_weights": -3 * points**2 / 8}
    return job(["-x"], 0.1, initial=initial, particles=200, ensemble=200)


SEEN = {"function": "x", "covariance": 0.1, "times": [0.3, 0.6, 1], "values": [0.8, 0.2, 1]}
ALIKE = {
    "plain": lambda seed: job(["-sin(x)", "x"], particles=40),
    "weighted": weighted,
    "filter": lambda seed: job(["-sin(x)"], 0.3, observations=SEEN, filter="particle", particles=500),
    "mean field": lambda seed: job(["c - x"], model={"averages": {"c": "other.x"}}, particles=500, times=[3], step=0.3),
    "counts": lambda seed: job([0], 0, 0, 0, model={"events": {"up": {"rate": 0.5, "then": {"x": "x + 1"}}}}),
    "unequal": lambda seed: job(["-x"], particles=(2, 150)[seed % 2]),
}


@pytest.mark.parametrize("make", ALIKE.values(), ids=ALIKE)
def test_the_p_value_is_uniform_and_the_floor_is_met_when_the_laws_are_the_same(make):
    results = [propagate(make(seed) | {"seed": seed, "method": "samples"}) for seed in range(48)]
    found = [one.compare(other) for one, other in zip(results[::2], results[1::2], strict=True)]
    assert stats.kstest([one.p_value for one in found], "uniform").pvalue > 0.01
    distance, floor = np.mean([(one.wasserstein, one.wasserstein_floor) for one in found], axis=0)
    assert 0.75 < distance / floor < 1.33


@pytest.mark.parametrize("paired", ["seed", "particles", "few points"])
def test_the_p_value_is_uniform_for_rows_that_go_together_and_for_few_points(paired):
    chances = []
    for seed in range(40):
        points = np.random.default_rng(seed).normal(size=60)
        start = {"initial": {"type": "particles", "points": points}} if paired == "particles" else {}
        request = job([0], 0.01, method="samples", seed=seed, particles=60, ensemble=60, **start)
        other = (
            points[: 1 + seed % 2] if paired == "few points" else propagate(request | {"seed": seed + 99 * bool(start)})
        )
        chances.append(propagate(request).compare(other).p_value)
    assert stats.kstest(chances, "uniform").pvalue > 0.01


def test_two_gaussians_are_told_apart_whatever_the_order_of_their_states():
    one, other = standing([0, 0], [1, 4]), standing([9, 3], [4, 4], states="yx", seed=2)
    found, exact = one.compare(other), np.log(2) + (1 + 9) / 8 - 0.5
    assert found.p_value == 0.001 and found.wasserstein == pytest.approx(np.sqrt(9 + 81 + 1), abs=0.3)
    assert found.wasserstein_floor < 0.6 and found.crps is None
    assert found.kl == pytest.approx(exact + 81 / 8, abs=4 * found.kl_stderr) and found.kl_stderr < 0.05
    assert one.compare(other, states="x").kl == pytest.approx(exact, abs=0.03)
    assert one.compare(other) == found


def test_scores_at_points_match_their_closed_forms():
    result, points = standing([0, 1], [1, 4]), np.random.default_rng(0).normal([0, 1], [1.5, 3], (400, 2))
    found = result.compare(pd.DataFrame({"y": points[:, 1], "note": 0, "x": points[:, 0]}))
    z = (points - [0, 1]) / [1, 2]
    crps = [1, 2] * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5).mean(axis=0)
    assert found.crps == pytest.approx(crps, rel=0.02) and found.kl is None and found.p_value < 0.01
    assert found.log_score == pytest.approx(stats.norm.logpdf(z).sum(axis=1).mean() - np.log(2))
    inside = stats.chi2.cdf((z**2).sum(axis=1), 2)[:, None] < [0.5, 0.9, 0.99]
    assert found.coverage == pytest.approx(inside.mean(axis=0), abs=0.015)
    section = standing([0, 1], [1, 4], method={"type": "mixture", "states": ["y"]})
    assert section.compare(points[:, 1]).log_score == pytest.approx(stats.norm.logpdf(points[:, 1], 1, 2).mean())
    assert section.compare(points).log_score is None


def test_a_periodic_state_is_compared_the_shorter_way_round():
    result = standing([0], 0.01, model={"boundaries": CIRCLE}, particles=200)
    points = np.random.default_rng(0).normal(8, 0.1, 200)
    found, arcs = result.compare(points), (result.points[-1] - points + 2) % 4 - 2
    assert found.p_value > 0.05 and found.wasserstein < 0.03 and found.coverage[1] == pytest.approx(0.9, abs=0.08)
    assert found.crps[0] == pytest.approx(np.abs(arcs).mean() - 0.1 / np.sqrt(np.pi), abs=0.005)
    with pytest.raises(RequestError, match="same period"):
        result.compare(standing([0], 0.01))


def test_stopped_paths_count_where_they_stopped_and_leave_no_density():
    walled = job([0], 1, 0, 0, model={"boundaries": {"x": {"type": "absorbing", "upper": 0.5}}}, particles=500)
    result, free = propagate(walled), propagate(job([0], 1, 0, 0, particles=500, seed=2))
    assert result.compare(propagate(walled | {"seed": 2})).p_value > 0.01
    found = free.compare(result)
    assert found.p_value == 0.001 and found.kl is None
    assert result.compare([0.5, 0]).log_score is None


def test_jobs_with_dates_meet_at_the_same_date():
    days = propagate(job([1], 0.1, 0, 0, time_unit="day", time_origin="2024-01-01", times=[1, 2]))
    hours = job([1 / 24], 0.1 / 24**0.5, 0, 0, time_unit="hour", time_origin="2024-01-01", times=[24, 36], step=6)
    other = propagate(hours)
    assert days.compare(other, "2024-01-02").kl < 1e-9
    with pytest.raises(RequestError, match="/time: In the other job, 2024-01-03"):
        days.compare(other)


def test_paths_that_share_nearly_all_their_noise_are_refused():
    flock = propagate(job(["9*(c - x)"], 0.001, model={"averages": {"c": "other.x"}}, method="samples", times=[2]))
    with pytest.raises(UnavailableError, match="share their noise"):
        flock.compare([0.0])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([[0, 0, 0]],), "/with/points: Needs rows of 2 finite numbers, for x, y"),
        (([[0, np.nan]],), "/with/points"),
        (([[0, 0], [1]],), "/with/points"),
        (([],), "/with/points"),
        ((np.zeros((100_001, 2)),), "the limit is 100,000"),
        (("an id",), "use the client"),
        (([0, 0], 0.5), "/time: 0.5 is not an output time"),
        (([0, 0], None, ["x", "x"]), "/states: Needs at least one state, and each only once"),
    ],
)
def test_a_mistake_is_named(arguments, words):
    with pytest.raises(RequestError, match=words):
        standing([0, 0], 1).compare(*arguments)
