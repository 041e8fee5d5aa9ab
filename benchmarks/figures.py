"""Draws the paper's six examples beside their exact answers. Run `make figures`."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import proxflow
from benchmarks.cases import CASES, density_errors
from benchmarks.laws import Evolution
from proxflow.examples import example

IMAGES = Path(__file__).parents[1] / "docs" / "images"
TITLES = {
    "ou": "Ornstein-Uhlenbeck",
    "mckean_vlasov": "McKean-Vlasov",
    "cir": "Cox-Ingersoll-Ross",
    "lti": "Linear system",
    "double_well": "Double well",
    "satellite": "Satellite",
}


def save(figure: Figure, name: str) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(IMAGES / f"paper_{name}.png", dpi=90, metadata={"Software": None})


def draw_line(axes: Axes, result: proxflow.Result, law: Evolution) -> None:
    grid = np.linspace(result.points.min() - 0.3, result.points.max() + 0.3, 400)
    for time, points, logs in zip(result.times, result.points, result.log_density, strict=True):
        (line,) = axes.plot(grid, np.exp(law(time).log_density(grid[:, None])), linewidth=1)
        axes.scatter(points[:, 0], np.exp(logs), s=5, color=line.get_color(), label=f"t = {time:g}")
    axes.set(xlabel="x", ylabel="density")
    axes.legend(frameon=False, markerscale=2)


def draw_moments(axes: Axes, result: proxflow.Result, law: Evolution) -> None:
    history = result.history
    exact = [law(time) for time in history.times[4::8]]
    axes.plot(history.times, np.c_[history.mean, history.covariance[:, 0]], label=["mean", "variance"])
    axes.plot(history.times[4::8], [[one.mean[0], one.covariance[0, 0]] for one in exact], "k.", markersize=4)
    axes.set(xlabel="t")
    axes.legend(frameon=False)


def scalar_examples(results: dict[str, proxflow.Result]) -> None:
    figure = Figure((12, 6), layout="constrained")
    figure.suptitle(
        "Above, the recursion's points on the exact densities. Below, the cloud's moments, exact ones dotted."
    )
    for (above, below), name in zip(figure.subplots(2, 3).T, ("ou", "mckean_vlasov", "cir"), strict=True):
        draw_line(above, results[name], CASES[name].law)
        draw_moments(below, results[name], CASES[name].law)
        above.set_title(TITLES[name])
    save(figure, "scalar")


def planar_examples(results: dict[str, proxflow.Result]) -> None:
    figure = Figure((14, 3.2), layout="constrained")
    figure.suptitle("Points coloured by the recursion's density, on contours of the exact one in the same colours")
    panels = iter(figure.subplots(1, 5))
    for name in ("lti", "double_well"):
        result = results[name]
        for time, points, logs in zip(result.times, result.points, result.log_density, strict=True):
            axes, mesh = next(panels), np.meshgrid(*(np.linspace(x.min(), x.max(), 80) for x in points.T))
            exact = np.exp(CASES[name].law(time).log_density(np.reshape(mesh, (2, -1)).T)).reshape(80, 80)
            colours = {"cmap": "viridis", "vmin": 0, "vmax": exact.max()}
            axes.contour(*mesh, exact, 6, linewidths=1, **colours)
            figure.colorbar(axes.scatter(*points.T, c=np.exp(logs), s=7, **colours), ax=axes, aspect=30)
            axes.set(title=f"{TITLES[name]}, t = {time:g}", xlabel=result.states[0], ylabel=result.states[1])
    save(figure, "planar")


def satellite(result: proxflow.Result) -> None:
    """With unit friction and temperature, the velocities relax to unit variance about the local gravity."""
    request = example("paper_satellite")
    pull = request["model"]["parameters"]["mu"] / request["initial"]["mean"][0] ** 2
    means = np.r_[request["initial"]["mean"][:3], -pull, 0, 0]
    spreads = np.sqrt(np.r_[request["initial"]["covariance"][:3], 1, 1, 1])
    figure = Figure((12, 4.6), layout="constrained")
    figure.suptitle(
        "Satellite: marginals of 400 points, and the exact ones dashed. The paper's step widens the velocities."
    )
    for axes, state, mean, spread in zip(figure.subplots(2, 3).flat, result.states, means, spreads, strict=True):
        unit, name = (1, "m/s") if state.startswith("v") else (1e3, "km")
        for time in result.times:
            marginal = result.marginal(state, time)
            axes.plot(marginal.grid / unit, marginal.pdf * unit, label=f"t = {time:.0f} s")
        scores = np.linspace(-4, 4, 200)
        axes.plot(
            (mean + spread * scores) / unit, unit * np.exp(-(scores**2) / 2) / (spread * np.sqrt(2 * np.pi)), "k--"
        )
        axes.set(xlabel=f"{state} ({name})")
    figure.axes[0].legend(frameon=False)
    save(figure, "satellite")


def update_times(results: dict[str, proxflow.Result]) -> None:
    figure = Figure((8, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, result in results.items():
        seconds = np.array(result.diagnostics["update_seconds"])
        axes.semilogy(np.linspace(0, result.diagnostics["steps"], len(seconds)), 1e6 * seconds, label=TITLES[name])
    axes.set_yticks([50, 100, 200, 500, 1000, 2000, 5000], labels=["50", "100", "200", "500", "1000", "2000", "5000"])
    axes.set(xlabel="step", ylabel="µs", title="Time for one proximal update at 400 points")
    figure.legend(loc="outside right center", frameon=False)
    save(figure, "timings")


def free_energy() -> None:
    """By `mixture`, since the recursion's density has no error to count. It falls to −log Z / β, of Gibbs's law."""
    request = example("paper_double_well")
    times = np.r_[0.05, 0.1, np.linspace(0.2, 3, 15)]
    request = {name: request[name] for name in ("model", "initial")} | {"times": times, "entropy": True, "seed": 1}
    result, x = proxflow.propagate(request), np.linspace(-6, 6, 2001)
    assert result.free_energy is not None and result.free_energy_stderr is not None
    least = -np.log(np.trapezoid(np.exp(x**2 / 2 - (1 + x**4) / 4), x) * np.sqrt(2 * np.pi))
    figure = Figure((8, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(times, result.free_energy, 2 * result.free_energy_stderr, fmt=".-", label="± 2 standard errors")
    axes.axhline(least, color="k", linestyle="--", linewidth=1, label="the stationary law's, exactly")
    axes.set(xlabel="t", ylabel="free energy", title="The free energy falls along the double well")
    axes.legend(frameon=False)
    save(figure, "free_energy")


if __name__ == "__main__":
    proxflow.warm_up()
    solved = {name: proxflow.propagate(example(f"paper_{name}") | {"seed": 1}) for name in TITLES}
    scalar_examples(solved)
    planar_examples(solved)
    satellite(solved["satellite"])
    update_times(solved)
    free_energy()
    for key, one in solved.items():
        errors = density_errors(one, CASES[key].law).round(2) if key in CASES else ""
        print(f"{TITLES[key]:20} {errors!s:18} {[warning.code for warning in one.warnings]}")
