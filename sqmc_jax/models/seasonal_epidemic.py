"""An SEIR epidemic with seasonal contact and noisy reports."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.checks import forbid
from sqmc_jax.dist import NegativeBinomial2
from sqmc_jax.forms.compartments import CompartmentModel
from sqmc_jax.forms.flows import Flow


def _initial(p: Any, step: Any) -> dict[str, Array]:
    forbid("amplitude must lie between -1 and 1", lambda _, a: abs(a) > 1, p["amplitude"])
    infected = jnp.round(p["first_infected"])
    others = jnp.round(p["population"]) - infected
    immune = jnp.round(p["immune"] * others)
    return {"S": others - immune, "E": 0 * infected, "I": infected, "R": immune}


def _infection(p: Any, x: Any, step: Any) -> Array:
    season = 1 + p["amplitude"] * jnp.cos(2 * jnp.pi * (step.time - p["peak"]) / p["period"])
    return p["beta"] * season * (x["I"] + p["imports"]) / p["population"]


def _onset(p: Any, x: Any, step: Any) -> Array:
    return p["sigma"]


def _recovery(p: Any, x: Any, step: Any) -> Array:
    return p["gamma"]


def _waning(p: Any, x: Any, step: Any) -> Array:
    return p["waning"]


def _noise(p: Any) -> Array:
    return p["contact_noise"]


def _reports(p: Any, x: Any, step: Any) -> NegativeBinomial2:
    return NegativeBinomial2(p["reporting"] * x["onset"] + p["background"], p["concentration"])


_MODEL = CompartmentModel(
    initial=_initial,
    flows={
        "infection": Flow("S", "E", _infection, noise=_noise),
        "onset": Flow("E", "I", _onset),
        "recovery": Flow("I", "R", _recovery),
        "waning": Flow("R", "S", _waning),
    },
    observation=_reports,
    accumulators=("onset",),
)


def seir(
    beta: ArrayLike = 3.0,
    sigma: ArrayLike = 2.0,
    gamma: ArrayLike = 1.5,
    waning: ArrayLike = 0.02,
    amplitude: ArrayLike = 0.3,
    period: ArrayLike = 52.18,
    peak: ArrayLike = 0.0,
    contact_noise: ArrayLike = 0.1,
    imports: ArrayLike = 1.0,
    reporting: ArrayLike = 0.3,
    concentration: ArrayLike = 20.0,
    background: ArrayLike = 0.1,
    population: ArrayLike = 100_000,
    immune: ArrayLike = 0.2,
    first_infected: ArrayLike = 20,
    *,
    n_substeps: int = 7,
    construction: str = "bridge",
) -> CompartmentModel:
    """A closed population in "S", "E", "I" and "R", of which new onsets are reported.

    The state also has "onset", the new cases since the last report. The defaults are for an
    illness like influenza, with time in weeks.

    Args:
        beta: The mean rate of infectious contacts.
        sigma: The rate at which the exposed become infectious.
        gamma: The rate of recovery.
        waning: The rate at which immunity is lost.
        amplitude: The share by which contact swings with the season.
        period: The length of a year.
        peak: A time at which contact is highest.
        contact_noise: The intensity of gamma noise in infection.
        imports: The number of infectious visitors.
        reporting: The mean report for each onset.
        concentration: Of the negative binomial reports; larger is closer to Poisson.
        background: The mean report with no onsets.
        population: The number of people.
        immune: The share of the others who start in "R".
        first_infected: How many start in "I".
        n_substeps: The Euler steps in each interval.
        construction: That of their noise: "bridge", "forward" or "pca".

    Returns:
        A `CompartmentModel`.

    Example:
        >>> seir(amplitude=0.5).params["amplitude"]
        0.5
    """
    params = {"beta": beta, "sigma": sigma, "gamma": gamma, "waning": waning, "imports": imports}
    params |= {"amplitude": amplitude, "period": period, "peak": peak}
    params |= {"contact_noise": contact_noise}
    params |= {"reporting": reporting, "concentration": concentration, "background": background}
    params |= {"population": population, "immune": immune, "first_infected": first_infected}
    return _MODEL.replace(params=params, n_substeps=n_substeps, construction=construction)
