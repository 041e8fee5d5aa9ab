"""Independent streams of randomness for the parts of a run."""

from enum import IntEnum

import numpy as np

from proxflow.kernels.stepping import Noise
from proxflow.problem import Problem


class Stream(IntEnum):
    ENSEMBLE, PILOT, TWINS, SUPPORT, MIXTURE = range(5)


def randomness(problem: Problem, stream: Stream) -> tuple[np.random.Generator, Noise]:
    """Both derive from the start time too, so that a filter can keep one seed for all its steps."""
    start = int(np.float64(problem.request.start_time + 0.0).view(np.uint64))
    words = [part >> shift & 0xFFFFFFFF for part in (problem.seed, start) for shift in (0, 32)]
    generator = np.random.default_rng([*words, stream])
    return generator, Noise(generator.integers(2**64, dtype=np.uint64))
