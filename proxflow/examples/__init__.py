"""Ready requests. Those named `paper_*` have the settings of Caluya and Halder."""

import json
from importlib.resources import files
from typing import Any

DESCRIPTIONS = {
    "double_well": "A wide cloud settles into two wells in the plane.",
    "duffing": "A noisy oscillator with two resting places, in position and velocity.",
    "interest_rate": "A fan chart of a rate that reverts to its mean and stays positive.",
    "jump_diffusion": "A price with random crashes, and an option that a barrier knocks out.",
    "neuron": "A voltage that spikes at a threshold and is reset.",
    "nile_fit": "A fit: two noises from the Nile's annual flow, 1871 to 1970 (Cobb, 1978), and then a forecast.",
    "paper_cir": "The paper's Cox-Ingersoll-Ross process, by its own recursion.",
    "paper_double_well": "The paper's double well, by its own recursion.",
    "paper_lti": "The paper's linear system in two states, by its own recursion.",
    "paper_mckean_vlasov": "The paper's crowd of particles that attract each other, by its own recursion.",
    "paper_ou": "The paper's Ornstein-Uhlenbeck process, by its own recursion.",
    "paper_satellite": "The paper's satellite in six states, by its own recursion.",
    "pendulum_filter": "A filter: a noisy pendulum is measured eight times, and then forecast.",
    "phase_oscillators": "A crowd of oscillators on a circle falls into step.",
    "planetary_entry": "An entry at a planet like Mars: the height at the parachute, the peak load and the footprint.",
    "threshold_forecast": "The chance that a river reaches a warning level, or floods, after rain.",
    "two_groups": "A crowd of two groups: a fifth head for a goal, and the rest follow them.",
    "van_der_pol": "With no noise, a cloud is stretched along a limit cycle.",
}


def example_names() -> list[str]:
    return sorted(file.name.removesuffix(".json") for file in files(__name__).iterdir() if file.name.endswith(".json"))


def example(name: str) -> dict[str, Any]:
    """A fresh copy of the named request. Raises KeyError for an unknown name."""
    return json.loads(example_text(name))


def example_text(name: str) -> str:
    if name not in example_names():
        raise KeyError(name)
    return (files(__name__) / f"{name}.json").read_text("utf-8")
