"""The expression language: values against Python's, derivatives against SymPy's, and errors."""

import math
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.cases import sde
from proxflow import LimitError, RequestError, validate
from proxflow.expressions.assembler import Program
from proxflow.expressions.calculus import gradient
from proxflow.expressions.graph import FUNCTIONS, Graph
from proxflow.expressions.parser import ExpressionError, parse

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def evaluate(text, x=2.0, y=3.0, t=0.5):
    """The value and the gradient."""
    graph = Graph()
    states = graph.symbols(2)
    node = parse(text, graph, dict(zip("xy", states, strict=True)))
    return Program(states, [graph.time], [node, *gradient(node, states)])(np.array([[x], [y]]), np.array([t]))[:, 0]


@pytest.mark.parametrize(
    ("text", "value"),
    {
        "-x^2": -4,
        "2^-x": 0.25,
        "x^y^2": 512,
        "x**-y**0 * 4": 2,
        "x - y - 1": -2,
        "12/x/y": 2,
        "x*-y": -6,
        "--x + +y": 5,
        "1.e1 + .5 + 2E-1": 10.7,
        " x\t*\r\n y\u00a0": 6,
        "y − 2×x": -1,
        "(x < y) + (x >= 2) + (x > 2) + (x == 2) + (y != 3) + (y <= 2)": 3,
        "1 < x < y": 1,
        "y > x > 1.5": 1,
        "x + 1 < y * 2": 1,
        "where(x > y, log(-x), 7)": 7,
        "min(y, x, 5) + max(x, y)": 5,
        "atan2(x, -x) + arcsin(t)": 3 * math.pi / 4 + math.pi / 6,
        "cot(x) * tan(x) + sech(0)": 2,
        "cos(pi*t)^2 + (-x)^3 + x^1.5": -8 + 2**1.5,
        "np.exp(-x) + math.sqrt(4) * numpy.pi - np.e^0": math.exp(-2) + 2 * math.pi - 1,
        "x.^2 + 2.*x.*y./4 + 2.^x": 11,
        "x² + y⁻¹ − 2·x·y ÷ 4 – √x·√(4·x) + 10³": 4 + 1 / 3 - 3 - 4 + 1000,
        "-x² + 2^x² + π": -4 + 16 + math.pi,
        "(x ≤ 2) + (x ≥ 3) + (x ≠ y) + (x ~= 2)": 2,
        "ln(x) + log2(8*x) + log10(50*x) + (log10(1000) == 3)": math.log(2) + 7,
        "pow(x, 3) + hypot(y, 4) + clip(y, 0, x) + maximum(x, y) - Minimum(x, y) + Abs(-x)": 18,
        "heaviside(x - 2) + heaviside(x) + heaviside(-x) + np.heaviside(x - 2, 1)": 2.5,
        "-7 % y + 7 % -y + mod(49*x/2, 49) + floor(24.5*x/49)": 1,
        "round(x + t) + round(y + t) + round(-t) + ceil(t) + floor(-t)": 6,
        "exprel(x - 2) + exprel(0) + lgamma(y + 1)": 2 + math.log(6),
        "not x > y and y > 5 or x == 2": 1,
        "(x > 0) & ~(y > 0) | (t > 1)": 0,
        "x < 0 && log(-x) > 0 || y": 1,
        "1 if x > y else 2 if t > 1 else 3 + 1": 4,
        "0 < -x < sqrt(-x)": 0,
        "ｘ + ｙ": 5,
    }.items(),
)
def test_values(text, value):
    assert evaluate(text)[0] == pytest.approx(value)


def test_a_declared_name_wins_over_every_new_spelling():
    graph, names = Graph(), ["ln", "not", "and", "π", "a·b", "µ", "μ", "ϕ", "np", "floor"]
    values = {name: graph.wrap(2**k) for k, name in enumerate(names)}
    assert parse("ln + not - -and + π + a·b + µ + μ + φ + np + np.floor(floor + 0.5)", graph, values).value == 1023


@pytest.mark.parametrize("text", ["sind(x)", "log3(x)", "exp2(x)", "erfinv(x)", "fmod(x, y)", "sqr(x)", "x2", "dx"])
def test_no_hint_names_something_that_means_something_else(text):
    with pytest.raises(ExpressionError) as caught:
        evaluate(text)
    assert "Did you mean" not in str(caught.value)


def _python_branches(inner):
    signs = ["+", "-", "*", "%", "<", ">=", "==", "!="]
    logic = st.sampled_from(["not {} < {}", "{} > 0 and {} > 1", "{} < 1 or not {}", "(({} > 0) & ({} < 2) | (x > y))"])
    return st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(signs), st.sampled_from(["x", "y", "-0.5", "(t + 2)"])),
        st.builds(lambda form, a, b: form.format(f"({a})", f"({b})"), logic, inner, inner),
        st.builds("({} if ({}) else {})".format, inner, inner, inner),
        st.builds("{}(1.0*({}))".format, st.sampled_from(["np.floor", "math.ceil", "round", "np.sign", "-abs"]), inner),
    )


@seeded
@given(st.recursive(st.sampled_from(["x", "y", "t", "2.5"]), _python_branches, max_leaves=6))
def test_logic_and_stairs_mean_what_they_do_in_python(text):
    sign = SimpleNamespace(floor=math.floor, sign=lambda value: (value > 0) - (value < 0))
    expected = eval(text, {"x": 1.5, "y": -2.25, "t": 0.5, "np": sign, "math": math})
    assert evaluate(text, 1.5, -2.25)[0] == expected


@pytest.mark.parametrize("name", ["lgamma", "exprel", "log1p", "expm1", "erfc", "log10"])
def test_special_functions_have_three_right_derivatives(name):
    graph, points = Graph(), [-30.3, -2.5, -0.4, -1e-7, 1e-9, 0.3, 1.9, 2.1, 11.5, 25.0]
    nodes = [parse(f"{name}(x)", graph, {"x": (x := graph.symbol())})]
    for _ in range(3):
        nodes += gradient(nodes[-1], [x])
    points = [point for point in points if point > {"log1p": -1, "log10": 0}.get(name, -99)]
    twins = {"lgamma": lambda z: mpmath.log(abs(mpmath.gamma(z))), "exprel": lambda z: mpmath.expm1(z) / z}
    with mpmath.workdps(300 if name == "erfc" else 60):
        twin = twins.get(name) or getattr(mpmath, name)
        expected = [[float(mpmath.diff(twin, mpmath.mpf(point), n)) for point in points] for n in range(4)]
    np.testing.assert_allclose(
        Program([x], [], nodes)(np.array([points]), np.empty(0)), expected, rtol=1e-10, atol=1e-300
    )


def test_a_comparison_does_not_hide_a_failure():
    assert np.isnan([evaluate(text)[0] for text in ("log(-x) > 0", "max(sqrt(-x), 0)", "where(log(-x), 1, 2)")]).all()


@pytest.mark.parametrize(
    "text", ["x^1.5", "abs(x)^2.5", "abs(x)^1.7", "where(x > 0, sqrt(x), 0)", "x^2*sqrt(x^2 + y^2)"]
)
def test_a_slope_that_is_zero_at_zero_is_not_nan(text):
    assert evaluate(text, 0, 0)[1] == 0


def test_a_fractional_power_of_a_distance_has_a_finite_slope_at_zero():
    assert evaluate("(x^2 + y^2)^1.5", 0, 0).tolist() == [0, 0, 0]


def _branches(inner):
    unary = st.sampled_from([name for name in FUNCTIONS if name not in ("sign", "floor", "lgamma", "log1p", "expm1")])
    return st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("({})**{}".format, inner, st.sampled_from(["2", "3", "-1", "0.5", "-1.5", "0.3", "y"])),
        st.builds("{}({})".format, unary, inner),
        st.builds("{}({}, {} + 0.123)".format, st.sampled_from(["atan2", "min", "max"]), inner, inner),
        st.builds("-{}".format, inner),
    )


@seeded
@given(st.recursive(st.sampled_from(["x", "y", "t", "0.7", "2"]), _branches, max_leaves=6))
def test_values_and_gradients_match_sympy(text):
    try:
        found = evaluate(text, 0.43, 1.37, 0.59)
    except ExpressionError:
        return
    if not np.isfinite(found).all() or np.abs(found).max() > 1e6:
        return
    names = {name: sympy.Symbol(name, real=True) for name in "xyt"}
    expression = sympy.sympify(text, names | {"abs": sympy.Abs}, evaluate=False)
    function = sympy.lambdify(list(names.values()), expression, "mpmath")
    point = [sympy.Float(value, 40) for value in (0.43, 1.37, 0.59)]
    assert found[0] == pytest.approx(complex(function(*point)).real, rel=1e-9, abs=1e-9)
    with sympy.external.import_module("mpmath").workdps(40):
        for axis, nudge in enumerate(np.eye(3)[:2] * 1e-12):
            ahead, behind = (function(*(p + side * n for p, n in zip(point, nudge, strict=True))) for side in (1, -1))
            assert found[1 + axis] == pytest.approx(complex((ahead - behind) / 2e-12).real, rel=1e-6, abs=1e-6)


@seeded
@given(
    st.text()
    | st.lists(
        st.sampled_from(
            [*"xy()+-*/^,<=!. 1e9θ²⁻·√%&|~", " if ", " else ", "not ", "np.", "**", "where", "exp(", "min("]
        )
    ).map("".join)
)
def test_any_text_is_a_value_or_a_short_error(text):
    try:
        assert evaluate(text).shape == (3,)
    except ExpressionError as error:
        assert len(str(error).encode()) < 400


@pytest.mark.parametrize(
    ("text", "cause"),
    {
        "": "found the end",
        "x y": "operator is missing before 'y' at character 3",
        "x(1)": "not a function",
        "sin x": "is a function",
        "sinc(x)": "Write out the one that you mean",
        "log(x, 10)": "write log10(x)",
        "2x": "operator is missing",
        "2π": "operator is missing",
        "x[1]": "no arrays",
        "xy": "write x*y",
        "np.max(x, 0)": "np.maximum(a, b)",
        "x > 0 & x < 1": "bind tighter",
        "x | y > 1": "bind tighter",
        "|x|": "abs(x)",
        "x.^2.^3": "group a.^b.^c differently",
        "sin²(x)": "A power goes after the bracket",
        "xʸ": "Write a power as x^n",
        "np.inf": "not part of the language",
        "x if y": "Expected 'else'",
        "x % 0": "divides by zero",
        "lgamma(0)": "not finite",
        "cso(x)": "Did you mean 'cos'",
        "e^x": "exp(x)",
        "x = 1": "Compare with ==",
        "sin(x, y)": "takes 1 argument, not 2",
        "max(x)": "2 or more",
        "x)": "')' at character 2",
        "x/(y - y)": "divides by zero",
        "9^9^9^9": "not finite",
        "1e999": "not finite",
        "x + sqrt(-1)": "not finite",
        "__import__('os')": "Unknown function",
        "x.real": "'.' at character 2",
        "[x for x in y]": "round brackets",
    }.items(),
)
def test_errors_give_the_place_and_the_cause(text, cause):
    with pytest.raises(ExpressionError) as caught:
        evaluate(text)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    "text", ["(" * 201 + "x" + ")" * 201, "-" * 5000 + "x", "x^" * 3000 + "x", "sin(" * 4000, "x+" * 10001]
)
def test_deep_or_long_text_is_past_a_limit(text):
    with pytest.raises(LimitError, match="limit"):
        validate(sde(text, 1, 0, 1, [1]))


def test_the_deepest_and_longest_text_allowed_works():
    assert evaluate("sin(" * 200 + "x" + ")" * 200)[0] == pytest.approx(0.12, abs=0.01)
    assert evaluate("x*y+" * 4999 + "x")[1] == pytest.approx(3 * 4999 + 1)


def gradient_request(potential, size):
    model = {"type": "gradient", "states": [f"x{i}" for i in range(size)], "potential": potential, "beta": 1}
    return {"model": model, "initial": {"mean": [0] * size, "covariance": 1}, "times": [1]}


def test_text_that_would_explode_if_expanded_is_cheap():
    assert validate(gradient_request("(((x0 + x1 + 1)^64 + x0)^64 + x1)^99999999", 2)) is None


def test_a_derivative_past_the_limit_of_operations_is_refused():
    total = "+".join(f"{i + 2}*x{i}" for i in range(128))
    with pytest.raises(LimitError, match="150,000 operations") as caught:
        validate(gradient_request(f"({total})" + "".join(f"*sin(x0+{i})" for i in range(1400)), 128))
    assert isinstance(caught.value, RequestError)
