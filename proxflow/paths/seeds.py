"""Independent streams of randomness for the parts of a run."""

from enum import IntEnum

import numpy as np

from proxflow.kernels.machine import Noise
from proxflow.requests.scenario import Scenario


class Stream(IntEnum):
    """The part of a run that draws. Its number goes into the seed, so a change to it changes a seed's results."""

    ENSEMBLE, PILOT, LINEARITY, SUPPORT, MIXTURE, PROJECTION, REVERSE_PATHS, MASS, THIN, DISCRIMINANT, FILTER, GRID = (
        range(12)
    )
    SMOOTHER = 32
    FIT = 48
    REPLICAS = 64
    PARTS = 80


def randomness(scenario: Scenario, stream: Stream) -> tuple[np.random.Generator, Noise]:
    """Both derive from the start time too, so that a filter can keep one seed for all its steps."""
    start = int(np.float64(scenario.request.start_time + 0.0).view(np.uint64))
    words = [part >> shift & 0xFFFFFFFF for part in (scenario.seed, start) for shift in (0, 32)]
    generator = np.random.default_rng(np.array([*words, stream], np.uint32))
    return generator, Noise(np.uint64(generator.bit_generator.random_raw()))


def new_key(generator: np.random.Generator) -> np.uint64:
    """For the kernels' own generator."""
    return generator.integers(2**64, dtype=np.uint64)


def seed_of_part(scenario: Scenario, *place: int) -> int:
    """For an independent run within a job."""
    return int(np.random.default_rng([scenario.seed, Stream.PARTS, *place]).integers(2**63))
