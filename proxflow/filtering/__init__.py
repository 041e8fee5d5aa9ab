"""A job with observations: the law is carried from one to the next, and conditioned on each."""

from proxflow.common.run import Run
from proxflow.filtering.kalman import KalmanFilter, is_kalman
from proxflow.filtering.particles import ParticleFilter
from proxflow.outputs.solution import Solution
from proxflow.requests.scenario import Scenario


def run_filter(scenario: Scenario, run: Run) -> Solution:
    return (KalmanFilter if is_kalman(scenario) else ParticleFilter)(scenario, run).solve()
