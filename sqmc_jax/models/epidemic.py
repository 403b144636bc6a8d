"""A stochastic SIR epidemic in discrete time."""

from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from sqmc_jax._support.checks import forbid
from sqmc_jax.dist import Binomial, Joint, Poisson, Shifted
from sqmc_jax.forms.state_space import StateSpaceModel


def _transition(p: Any, x: Any, step: Any) -> Joint:
    escape = jnp.exp(-p["beta"] * x["infected"] / p["population"] * step.dt)
    still_infected = Binomial(x["infected"], jnp.exp(-p["gamma"] * step.dt))
    return Joint(
        susceptible=Binomial(x["susceptible"], escape),
        infected=lambda new: Shifted(still_infected, x["susceptible"] - new["susceptible"]),
    )


def _initial(p: Any, step: Any) -> dict[str, Any]:
    counts = {"susceptible": p["population"] - p["first_infected"], "infected": p["first_infected"]}
    message = "first_infected must lie between 0 and population"
    forbid(message, lambda _, s, i: (s < 0) | (i < 0), *counts.values())
    return {name: jnp.round(count).astype(jnp.int32) for name, count in counts.items()}


def _observation(p: Any, x: Any, step: Any) -> Poisson:
    return Poisson(p["reporting"] * x["infected"] + p["background"])


_MODEL = StateSpaceModel(initial=_initial, transition=_transition, observation=_observation)


def sir(
    beta: ArrayLike = 0.6,
    gamma: ArrayLike = 0.2,
    reporting: ArrayLike = 0.5,
    background: ArrayLike = 0.1,
    population: ArrayLike = 1000,
    first_infected: ArrayLike = 10,
) -> StateSpaceModel:
    """Susceptible and infected counts that move by binomial steps, seen as Poisson counts.

    The state is a dict of "susceptible" and "infected"; the rest have recovered.

    Args:
        beta: The rate of infectious contacts.
        gamma: The rate of recovery.
        reporting: The mean count for each person now infected.
        background: The mean count with nobody infected.
        population: The number of people.
        first_infected: How many are infected at step 0; all others are susceptible.

    Returns:
        A `StateSpaceModel`.

    Example:
        >>> sir(beta=0.5).params["beta"]
        0.5
    """
    rates = {"beta": beta, "gamma": gamma, "reporting": reporting, "background": background}
    people = {"population": population, "first_infected": first_infected}
    return _MODEL.replace(params=rates | people)
