import io
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import combinations, product

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

import proxflow
from proxflow.examples import example
from proxflow.plots import png
from proxflow.plots.text import literal, time_labels
from tests.service.support import FITTED, TINY
from tests.usage.support import AWKWARD, EXPECTATIONS, FAR, POINT, STATES, WALLED

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

KINDS = ["cloud", "marginals", "moments", "timings"]
WEIGHTED = {"type": "particles", "points": [[0, 0], [1, 1], [2, 2]], "weights": [1, 0, 4]}
REQUESTS = {
    "mixture": FITTED,
    "stepwise": example("paper_ou") | {"times": [0.1], "particles": 100, "seed": 1},
    "names": AWKWARD,
    "point": POINT,
    "walled": WALLED,
    "far": FAR | {"times": np.linspace(0, 1, 41), "quantiles": np.arange(1, 20) / 20},
    "weighted start": TINY | {"initial": WEIGHTED, "particles": None, "times": [0], "quantiles": [0.2]},
    "20 states": TINY
    | {
        "model": {"type": "linear", "A": -np.eye(20), "B": np.eye(20)},
        "initial": {"mean": np.arange(20), "covariance": 1},
        "times": [1],
    },
}


@cache
def solved(name):
    return proxflow.propagate(REQUESTS[name])


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *product(["names"], KINDS[:3]),
        *product(["point"], ["cloud", "marginals"]),
        ("far", "moments"),
        ("20 states", "cloud"),
        *product(["walled"], ["marginals", "events"]),
        *product(["weighted start"], ["moments", "timings"]),
        ("mixture", "cloud"),
        ("stepwise", "timings"),
    ],
)
def test_panels_are_large_apart_and_on_the_sheet(name, kind):
    figure = solved(name).plot(kind)
    figure.draw_without_rendering()
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    assert all((axes.has_data() or axes.texts) and min(axes.bbox.size) > 1.1 * figure.dpi for axes in panels)
    boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.texts, *figure.legends)]
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert not any(one.padded(-1).overlaps(other) for one, other in combinations(boxes, 2))


def test_the_cloud_is_coloured_by_density_and_sized_by_weight():
    result = solved("mixture")
    dots, order = result.plot().axes[1].collections[0], np.argsort(result.log_density[1])
    assert_array_equal(dots.get_offsets(), result.points[1, order])
    assert_array_equal(dots.get_array(), result.log_density[1, order])

    dots = solved("weighted start").plot().axes[0].collections[0]
    assert dots.get_offsets().tolist() == [[2, 2], [0, 0]]
    assert dots.get_sizes()[0] == pytest.approx(4 * dots.get_sizes()[1])


def test_a_filters_cloud_has_the_weights_of_each_time():
    points = {"type": "particles", "points": np.c_[np.linspace(-1, 1, 50), np.zeros(50)]}
    seen = {"times": [1], "values": [1], "function": "x", "covariance": 4}
    request = {"initial": points, "particles": None, "times": [0, 1], "observations": seen}
    result = proxflow.propagate(TINY | request)
    figure, order = result.plot(), np.argsort(-result.weights[1])
    dots = figure.axes[1].collections[0]
    assert_array_equal(dots.get_offsets(), result.points[1, order])
    assert_allclose(dots.get_sizes() / dots.get_sizes().sum(), result.weights[1, order])
    assert "Area is weight." in " ".join(text.get_text() for text in figure.texts)


def test_the_events_plot_shows_the_curve_and_bars_of_the_same_mass():
    event, axes = solved("walled").events["x_upper"], solved("walled").plot("events").axes
    assert_array_equal(axes[0].lines[0].get_ydata(), event.curve.probability)
    heights, edges, _ = axes[1].patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(event.probability[-1], rel=0.002)
    with pytest.raises(proxflow.UnavailableError, match="no events"):
        solved("point").plot("events")


def test_marginals_are_the_results_own():
    result = solved("mixture")
    figure = result.plot("marginals")
    assert legend(figure) == ["t = 0.5", "t = 1"]
    assert_array_equal(figure.axes[1].lines[0].get_ydata(), result.marginal("y", 0.5).pdf)


def test_the_fan_pairs_levels_in_any_order_and_names_stay_text():
    result = solved("names")
    figure = result.plot("moments")
    assert legend(figure) == ["mean", "median", "10–90%", "expectation ± 2 s.e."]
    corners = figure.axes[2].collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(corners[corners[:, 0] == 1, 1]), result.quantiles[1, [1, 0], 2])
    assert [axes.get_title() for axes in figure.axes] == STATES + EXPECTATIONS
    assert not any(axes.title.get_parse_math() for axes in figure.axes)
    assert legend(solved("mixture").plot("moments")) == ["mean", "± 1 s.d.", "± 2 s.d."]


def test_a_picture_says_what_it_leaves_out_and_what_to_doubt():
    assert "6 of 41 output times" in " ".join(text.get_text() for text in solved("far").plot().texts)
    assert solved("point").warnings[0].code in solved("point").plot().texts[-1].get_text()
    assert literal("a\U0010fff0")[0] == "a<U+10FFF0>"
    assert time_labels([1e9, 1e9 + 1]) == ["t = 1000000000", "t = 1000000001"]
    with pytest.raises(proxflow.RequestError, match="Did you mean 'marginals'"):
        solved("point").plot("marginal")


def test_threads_draw_the_same_picture_and_change_no_setting():
    result, settings = solved("stepwise"), dict(matplotlib.rcParams.copy())
    with ThreadPoolExecutor(4) as pool:
        pictures = list(pool.map(png, [result] * 8, KINDS * 2))
    assert pictures[:4] == pictures[4:]
    assert len(set(pictures)) == 4
    assert imread(io.BytesIO(pictures[0])).std() > 0.02
    assert dict(matplotlib.rcParams.copy()) == settings


def test_a_long_tail_does_not_squeeze_the_marginal():
    model = {"type": "sde", "states": ["x"], "drift": [0], "diffusion": "1.5*x"}
    request = {"model": model, "initial": {"mean": 1, "covariance": 0}, "step": 0.01, "ensemble": 5000}
    figure = proxflow.propagate(TINY | request).plot("marginals")
    assert figure.axes[0].get_xlim()[1] < 8  # The quantile at 0.999 is near 33.
    assert "Long tails are cut off." in figure.texts[1].get_text()


def test_a_filters_fan_begins_after_its_last_observation():
    seen = {"times": [1, 2], "values": [3, -3], "function": "x", "covariance": 0.01}
    figure = proxflow.propagate(TINY | {"times": [1, 2, 3], "quantiles": [0.1, 0.9], "observations": seen}).plot(
        "moments"
    )
    spans = [set(band.get_paths()[0].vertices[:, 0]) for band in figure.axes[0].collections[:2]]
    assert (min(spans[0]), max(spans[0]), spans[1]) == (0, 2, {2, 3})
    assert "± 2 s.d. while measured" in legend(figure)
