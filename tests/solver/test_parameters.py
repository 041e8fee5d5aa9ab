"""An expression of the parameters stands wherever a number describes the world."""

import numpy as np
import pytest

from benchmarks.cases import sde
from proxflow import Request, RequestError, propagate, validate

PARAMETERS = {"k": 0.5, "s": 2}
VALUES = {"k": 0.5, "-k": -0.5, "s": 2, "k*s": 1, "s^2/4": 1, "twice": 1, "k/s": 0.25}


def requests(q):
    """`q` gives an expression, or its value."""
    names = {"parameters": PARAMETERS, "definitions": {"twice": "2*k"}}
    start = {"mean": [q("s"), 0], "covariance": [[q("s^2/4"), q("k")], [q("k"), 1]]}
    linear = {"type": "linear", "A": [[q("-k"), 1], [0, -1]], "B": [[q("s"), 0], [0, q("twice")]]}
    linear |= {"correlation": [[1, q("k")], [q("k"), 1]]}
    langevin = {"type": "langevin", "positions": ["x"], "velocities": ["v"], "potential": "x^4"}
    langevin |= {"friction": q("k"), "beta": q("s")}
    gradient = {"type": "gradient", "states": ["x"], "potential": "x^4", "beta": q("k*s")}
    draws = {"u": {"type": "uniform", "lower": q("k"), "upper": q("s")}}
    events = {"dose": {"at": [q("k/s"), q("k")], "then": {"x": "x + u"}, "draws": draws}}
    mixture = {"type": "gaussian_mixture", "weights": [q("k"), 1], "means": [q("s"), 0], "covariances": [q("k"), 1]}
    laws = {"type": "independent", "laws": {"x": {"type": "gamma", "shape": q("s"), "scale": q("k")}, "v": q("k")}}
    seen = {"times": [0.5], "values": [1], "function": "x1", "covariance": q("k/s")}
    return [
        {"model": linear | names, "initial": start, "observations": seen},
        {"model": linear | names, "initial": start, "method": "stepwise", "particles": 100, "ensemble": 100},
        {"model": langevin | names, "initial": laws},
        {"model": gradient | names | {"events": events}, "initial": mixture},
    ]


@pytest.mark.parametrize("index", range(4))
def test_an_expression_gives_what_its_value_does(index):
    common = {"times": [1], "seed": 1, "method": "samples", "ensemble": 1000, "step": 0.02}
    written, plain = (common | requests(q)[index] for q in (str, VALUES.get))
    sent = Request.model_validate_json(Request.model_validate(written).model_dump_json(exclude_unset=True))
    one, other = propagate(sent), propagate(plain)
    np.testing.assert_array_equal(one.points, other.points)
    np.testing.assert_array_equal(one.log_density, other.log_density)
    assert one.log_likelihood == other.log_likelihood


def with_law(**law):
    return {"initial": {"type": "independent", "laws": {"x": law}}}


@pytest.mark.parametrize(
    ("change", "place", "cause"),
    [
        ({"initial": {"mean": "x", "covariance": 1}}, "/initial/mean/0", "no state"),
        ({"initial": {"mean": 0, "covariance": "1 + t"}}, "/initial/covariance", "constant"),
        ({"initial": {"mean": 0, "covariance": "-k"}}, "/initial/covariance", "negative"),
        ({"initial": {"mean": "kk", "covariance": 1}}, "/initial/mean/0", "Unknown name"),
        ({"initial": {"mean": "1/(s - 2)", "covariance": 1}}, "/initial/mean/0", "zero"),
        ({"initial": {"mean": [None], "covariance": 1}}, "/initial/mean/0", "valid number"),
        (with_law(type="normal", mean=0, std="k - s"), "/initial/laws/x/std", "greater than 0. `k - s` is -1.5."),
        (with_law(type="normal", mean=0, std="-1"), "/initial/laws/x/std", "greater than 0"),
        (with_law(type="uniform", lower="s", upper="k"), "/initial/laws/x/upper", "above `lower`"),
        (sde(0, 1, 0, 1, [1], parameters=PARAMETERS, events={"e": {"at": ["k", 0.5]}}), "/model/events/e/at", "twice"),
        ({"times": ["k"]}, "/times/0", "plain number"),
        ({"step": "k"}, "/step", "plain number"),
        ({"initial": {"type": "particles", "points": ["k"]}}, "/initial/points/0/0", "plain number"),
    ],
)
def test_a_bad_one_is_refused_at_its_place(change, place, cause):
    with pytest.raises(RequestError) as caught:
        validate(sde(0, 1, 0, 1, [1], parameters=PARAMETERS) | change)
    ((pointer, detail),) = [(error.pointer, error.detail) for error in caught.value.errors]
    assert pointer == place
    assert cause in detail
