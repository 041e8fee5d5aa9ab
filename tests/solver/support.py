"""Checks that a stated error is the true one, neither smaller nor larger."""

import numpy as np


def assert_standard_scores(scores, factor):
    """The root mean square of errors over their standard errors lies between 1/factor and factor."""
    spread = np.sqrt(np.mean(np.square(scores)))
    assert 1 / factor < spread < factor, f"The errors are {spread:.2f} times the stated ones."


def assert_honest(stated, real):
    """Over several seeds or cases, the stated errors of densities are within a factor of 2 of the real ones.

    The real error of one fit is itself random, and often under a third of its usual size, so one alone shows little.
    """
    ratio = np.linalg.norm(stated) / np.linalg.norm(real)
    assert 0.5 < ratio < 2, f"The stated errors are {ratio:.2f} times the real ones: {stated} for {real}."
