"""Whole filters that predict with proxflow, against filters that are exact."""

import asyncio
import pickle
import tomllib
from datetime import UTC, datetime, timedelta
from importlib.metadata import EntryPoint
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from scipy.stats import norm
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.regulariser.particle import MCMCRegulariser
from stonesoup.resampler.particle import ESSResampler, SystematicResampler
from stonesoup.serialise import YAML
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.prediction import ParticleStatePrediction
from stonesoup.types.state import GaussianState, ParticleState, SqrtGaussianState, State
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater
from stonesoup.updater.particle import ParticleUpdater

import proxflow
from examples import filter_over_http as example
from examples import fit_parameters, track_many
from proxflow.stonesoup import SdePredictor
from tests.usage.support import ROOT

START = datetime(2030, 1, 1)
DRIFTING = {"type": "linear", "A": [[0, 1], [0, 0]], "B": [[0], [0.5]]}
"""Stone Soup's `ConstantVelocity(0.25)`."""
SENSOR = LinearGaussian(ndim_state=2, mapping=[0], noise_covar=np.eye(1))
TIMES, MEASUREMENTS = np.arange(1.0, 7), np.array([1.4, 1.7, 3.6, 4.1, 6.2, 6.9])
PRIOR = GaussianState([0, 1], np.diag([1, 0.25]), START)


def after(seconds):
    return START + timedelta(seconds=seconds)


def particles(count, **fields):
    points = np.random.default_rng(1).normal([0, 1], [1, 0.5], (count, 2)).T
    fields = {"log_weight": np.full(count, -np.log(count)), "timestamp": START} | fields
    return ParticleState(StateVectors(points), **fields)


def stone_soup_filter(predictor, updater, prior):
    np.random.seed(1)  # Stone Soup's resampler draws from the global generator.
    track = Track([prior])
    for time, y in zip(TIMES, MEASUREMENTS, strict=True):
        detection = Detection([y], after(time), measurement_model=SENSOR)
        track.append(updater.update(SingleHypothesis(predictor.predict(track, after(time)), detection)))
    return [(np.asarray(state.mean, float).ravel(), np.asarray(state.covar, float)) for state in track[1:]]


def kalman_filter():
    return stone_soup_filter(KalmanPredictor(ConstantVelocity(0.25)), KalmanUpdater(SENSOR), PRIOR)


def assert_close(estimates, exact, tolerance):
    """Means in units of the exact spread, and covariances in those of its square."""
    for (mean, covariance), (true_mean, true_covariance) in zip(estimates, exact, strict=True):
        spread = np.sqrt(np.diag(true_covariance))
        assert np.abs((mean - true_mean) / spread).max() < tolerance
        assert np.abs((covariance - true_covariance) / np.outer(spread, spread)).max() < 1.5 * tolerance


# 5,000 weighted particles count as about 2,000, so 0.09 is four standard errors. A mixture has 20,000.
FILTERS = pytest.mark.parametrize(
    ("run", "tolerance"), [(example.particle_filter, 0.09), (example.gaussian_sum_filter, 0.04)]
)


@FILTERS
def test_the_example_matches_the_kalman_filter(client, run, tolerance):
    prior = {"mean": [0, 1], "covariance": [1, 0.25]}
    tracking = example.Tracking(DRIFTING, prior, np.array([1, 0]), 1.0, TIMES, MEASUREMENTS)
    assert_close(run(client, tracking), kalman_filter(), tolerance)


@FILTERS
def test_the_example_matches_the_benes_filter(client, run, tolerance):
    tracking = example.benes_tracking(client)
    assert_close(run(client, tracking), example.benes_filter(tracking), tolerance)


def test_the_benes_filter_is_bayes_rule_on_a_grid(client):
    tracking, x = example.benes_tracking(client), np.linspace(-20, 20, 801)
    kernel = np.cosh(x)[:, None] / np.cosh(x) * norm.pdf(x[:, None], x, np.sqrt(0.5))
    masses, found = norm.pdf(x, -1) + norm.pdf(x, 1), []
    for y in tracking.measurements:
        masses = kernel @ masses * norm.pdf(y, x, np.sqrt(tracking.variance))
        found.append(example.moments(masses / masses.sum(), x[:, None]))
    assert_close(found, example.benes_filter(tracking), 1e-8)


def test_the_example_prints_a_row_for_each_measurement(service_url, capsys):
    example.main(service_url)
    assert [line.count("±") for line in capsys.readouterr().out.splitlines()] == [0] + [3] * 10


def test_stone_soup_particle_filter_in_process_and_over_http(client):
    updater = ParticleUpdater(SENSOR, resampler=ESSResampler())
    local, remote = (
        stone_soup_filter(SdePredictor(DRIFTING, step=0.01, seed=1, client=way), updater, particles(5000))
        for way in (None, client)
    )
    assert_close(local, kalman_filter(), 0.09)
    assert_close(remote, local, 1e-12)


def test_a_gaussian_through_a_linear_model_is_exact():
    assert_close(stone_soup_filter(SdePredictor(DRIFTING), KalmanUpdater(SENSOR), PRIOR), kalman_filter(), 1e-9)
    rooted = SdePredictor(DRIFTING).predict(SqrtGaussianState([0, 1], np.diag([1, 0.5]), START), after(1))
    np.testing.assert_allclose(rooted.covar, KalmanPredictor(ConstantVelocity(0.25)).predict(PRIOR, after(1)).covar)
    assert isinstance(rooted, SqrtGaussianState)


@pytest.mark.parametrize("zone", [UTC, ZoneInfo("Europe/Berlin")], ids=["mixed", "one"])
def test_the_end_of_summer_time_loses_no_hour(zone):
    clock, start = (
        {"type": "sde", "states": ["a"], "drift": [1], "diffusion": 0},
        datetime(2030, 10, 26, 23, tzinfo=UTC),
    )
    predictor = SdePredictor(clock, time_unit=timedelta(hours=1))
    prior = GaussianState([0], [[1]], start.astimezone(ZoneInfo("Europe/Berlin")))
    ends = [(start + timedelta(hours=hours)).astimezone(zone) for hours in (1, 2, 3)]
    assert [predictor.predict(prior, end).mean[0, 0] for end in ends] == pytest.approx([1, 2, 3])


def test_each_track_has_noise_of_its_own_and_a_seed_repeats_it():
    def speeds():
        predictor, tracks = SdePredictor(DRIFTING, step=0.02, seed=1), [particles(500), particles(500)]
        return [np.asarray(predictor.predict(one, after(1)).state_vector - one.state_vector)[1] for one in tracks]

    assert abs(np.corrcoef(speeds())[0, 1]) < 0.2
    np.testing.assert_array_equal(speeds(), speeds())


def test_equal_priors_differ_in_noise_though_python_reuses_their_addresses():
    def seeds(predictor):
        return [predictor._seed_for(particles(2), 0.0) for _ in range(300)]

    first = seeds(predictor := SdePredictor(DRIFTING, seed=1))
    assert len(set(first)) == 300 and first == seeds(pickle.loads(pickle.dumps(SdePredictor(DRIFTING, seed=1))))
    assert predictor._seed_for(prior := particles(2), 0.0) == predictor._seed_for(prior, 0.0)


def test_a_predictor_comes_back_from_yaml():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]
    EntryPoint("proxflow", declared["stonesoup.serialise.yaml"]["proxflow"], "").load()(yaml := YAML())
    predictor = SdePredictor(DRIFTING, step=0.01, seed=1, time_unit=timedelta(minutes=1))
    loaded = yaml.load(yaml.dumps({"predictor": predictor}))["predictor"]
    np.testing.assert_array_equal(*(one.predict(particles(5), after(60)).state_vector for one in (loaded, predictor)))


@pytest.mark.parametrize("foreign", [False, True])
def test_a_regulariser_gets_the_drift_and_never_another_predictors_model(foreign):
    prior = ParticlePredictor(ConstantVelocity(9)).predict(particles(50), after(1)) if foreign else particles(50)
    falling = {"type": "sde", "states": ["x", "v"], "drift": ["v", -1], "diffusion": [0, 0.5]}
    prediction = SdePredictor(falling, step=0.01).predict(prior, after(2))
    updater = ParticleUpdater(SENSOR, resampler=SystematicResampler(), regulariser=MCMCRegulariser())
    update = updater.update(SingleHypothesis(prediction, Detection([1], after(2), measurement_model=SENSOR)))
    (x, v), time = np.asarray(prior.state_vector), 2 - foreign
    moved = updater.regulariser._transition_prior(prior, update).state_vector
    np.testing.assert_allclose(moved, [x + v * time - time**2 / 2, v - time], atol=1e-9)


def test_a_gaussian_prediction_names_no_model_of_another_predictor():
    prior = KalmanPredictor(ConstantVelocity(9)).predict(PRIOR, after(1))
    assert SdePredictor(DRIFTING).predict(prior, after(2)).transition_model is None


def test_particles_keep_their_order_and_weights_and_the_clock_has_its_unit():
    model = {"type": "sde", "states": ["a", "b"], "drift": ["t", 0], "diffusion": 0}
    predictor = SdePredictor(model, epoch=after(-60), time_unit=timedelta(minutes=1))
    prior = particles(3, log_weight=np.array([-1000, -np.inf, -1001]))
    prediction = predictor.predict(prior, after(120))
    assert isinstance(prediction, ParticleStatePrediction)
    assert (prediction.timestamp, prediction.parent) == (after(120), prior)
    np.testing.assert_allclose(prediction.state_vector - prior.state_vector, [[4] * 3, [0] * 3], atol=1e-9)
    np.testing.assert_array_equal(prediction.log_weight, prior.log_weight)
    np.testing.assert_array_equal(predictor.predict(prior, START).state_vector, prior.state_vector)


def test_all_hypotheses_share_one_prediction():
    hypothesiser = DistanceHypothesiser(SdePredictor(DRIFTING, step=0.01), ParticleUpdater(SENSOR), Mahalanobis())
    detections = {Detection([y], after(1), measurement_model=SENSOR) for y in (0.5, 1.5)}
    hypotheses = hypothesiser.hypothesise(Track([particles(100)]), detections, after(1))
    assert (len(hypotheses), len({id(one.prediction) for one in hypotheses})) == (3, 1)


def test_warnings_and_misuse_are_heard():
    rooted = SdePredictor({"type": "sde", "states": ["a", "b"], "drift": [0, 0], "diffusion": "sqrt(a)"}, seed=1)
    with pytest.warns(RuntimeWarning) as caught:
        rooted.predict(particles(100), after(1))
    assert any(str(warning.message).startswith("negative_root") for warning in caught)
    for prior, timestamp, words in [
        (PRIOR, None, "needs a `timestamp`"),
        (PRIOR, after(-1), "before the prior"),
        (State([0, 1], START), after(1), "not State"),
        (GaussianState([0], [[1]], START), after(1), "needs 2"),
    ]:
        with pytest.raises(proxflow.RequestError, match=words):
            rooted.predict(prior, timestamp)
    with pytest.raises(proxflow.RequestError, match="no `control_input`"):
        rooted.predict(PRIOR, after(1), control_input=State([1]))
    with pytest.raises(proxflow.RequestError, match="no transition"):
        SdePredictor(DRIFTING, transition_model=ConstantVelocity(1))


def test_many_targets_are_tracked_from_asyncio(service_url):
    error, expected = asyncio.run(track_many.track(service_url, count=8, scans=3))
    assert error < 15
    assert error == pytest.approx(expected, rel=0.5)


def test_two_parameters_are_recovered_by_maximum_likelihood():
    found = fit_parameters.fit(fit_parameters.made_up_series(400, seed=2)).fit.estimate
    assert found["speed"] == pytest.approx(fit_parameters.TRUTH["speed"], abs=0.25)
    assert found["volatility"] == pytest.approx(fit_parameters.TRUTH["volatility"], abs=0.05)


def test_a_filter_goes_on_from_a_job_and_its_observations_must_come_after_it(client):
    sensor = {"function": "x1", "covariance": 1}
    request = {"model": DRIFTING, "initial": {"mean": [0, 1], "covariance": [1, 0.25]}, "times": [6]}
    whole = client.propagate(request | {"observations": sensor | {"times": TIMES, "values": MEASUREMENTS}})
    first = client.submit(
        request | {"times": [3], "observations": sensor | {"times": TIMES[:3], "values": MEASUREMENTS[:3]}}
    )
    request["initial"], before = {"type": "job", "id": first.id}, client.result(first).log_likelihood
    rest = client.propagate(request | {"observations": sensor | {"times": TIMES[3:], "values": MEASUREMENTS[3:]}})
    assert before + rest.log_likelihood == pytest.approx(whole.log_likelihood)
    with pytest.raises(proxflow.RequestError, match=r"/observations/times/0: .*before the start"):
        client.propagate(request | {"observations": sensor | {"times": [2], "values": [1]}})


def test_a_start_from_a_job_goes_by_names_and_adds_what_that_lacked(client):
    model = {"type": "sde", "states": ["x", "y"], "drift": [0, 0], "diffusion": 1}
    job = client.wait(client.submit({"model": model, "initial": {"mean": [1, 5], "covariance": 0}, "times": [1]}))
    later = {"model": model | {"states": ["k", "x"]}, "initial": {"type": "job", "id": job.id}, "times": [2]}
    with pytest.raises(proxflow.RequestError, match=r"/initial/add: Needs a number or a law for k"):
        client.propagate(later)
    result = client.propagate(later | {"initial": later["initial"] | {"add": {"k": 7}}})
    assert [*result.mean[0], *result.std[0] ** 2] == pytest.approx([7, 1, 1, 2])
