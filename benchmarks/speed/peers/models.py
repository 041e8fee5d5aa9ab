"""Programs that are made for one kind of model each."""

import logging

import numpy as np
import pyddm
import QuantLib as ql
import rebop

logging.getLogger("pyddm").setLevel(logging.ERROR)  # It warns of cells over 0.01, whose error is measured here.


def heston_put(steps: int, paths: int, seed: int) -> float:
    """By Andersen's quadratic-exponential scheme with its martingale correction."""
    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2020)
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    spot, scheme = ql.QuoteHandle(ql.SimpleQuote(100)), ql.HestonProcess.QuadraticExponentialMartingale
    process = ql.HestonProcess(flat, flat, spot, 0.04, 0.5, 0.04, 1.0, -0.9, scheme)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(today + 3650))
    option.setPricingEngine(ql.MCEuropeanHestonEngine(process, "pr", timeSteps=steps, requiredSamples=paths, seed=seed))
    return option.NPV()


def monomers(paths: int, seed: int) -> float:
    """The mean at t = 50, by rebop's compiled core. Its public `run` also builds a dataset, which costs far more."""
    system = rebop.Gillespie()
    system.add_reaction(0.001 / 2, ["P", "P"], ["D"])
    system.add_reaction(0.01, ["D"], ["P", "P"])
    system.gillespie.set_init({"P": 100, "D": 0})
    run = system.gillespie.run
    ends = [run(50.0, 1, params={}, seed=seed * paths + path, var_names=["P"])[1]["P"][-1] for path in range(paths)]
    return float(np.mean(ends))


def choices(cell: float, step: float) -> np.ndarray:
    """The probabilities of the upper and the lower bound by t = 0.5 and 1."""
    model = pyddm.gddm(
        drift=lambda x: 1.2 - 10 * x,
        noise=1,
        bound=lambda t: 0.8 * np.exp(-0.8 * t),
        mixture_coef=0,
        dx=cell,
        dt=step,
        T_dur=1,
    )
    solution = model.solve()
    return np.array([np.interp([0.5, 1], solution.t_domain, solution.cdf(side)) for side in ("correct", "error")])
