"""Three searches for a maximum, and the starts that every library is given."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import published_models
from school import IN_BED, SCHOOL

from sqmc_jax import dist

POSITIVE, SHARE, FREE = (0, None), (0, 1), (None, None)


class Search(NamedTuple):
    model: object
    data: object
    n_particles: int
    bounds: dict
    starts: dict  # arrays, with the starts on the first axis


def _from_box(model, data, box, seed, **others):
    """Return a search from four starts, each parameter uniform between two ends."""
    random, laws = np.random.default_rng(seed), {x: dist.Uniform(*box[x][1:]) for x in box} | others
    starts = {
        name: np.array([law.from_uniform(random.random(law.dim)) for _ in range(4)], float)
        for name, law in laws.items()
    }
    bounds = {name: box[name][0] if name in box else POSITIVE for name in laws}
    return Search(model, data, 256, bounds, starts)


def school(seed):
    starts = {"contact": [1.0], "onset": [0.3], "recovery": [1.5], "seen": [0.5]}
    bounds = dict.fromkeys(starts, POSITIVE) | {"seen": SHARE}
    return Search(SCHOOL, IN_BED, 512, bounds, starts)


def dhaka(seed):
    """The box of Ionides, Nguyen, Atchadé, Stoev and King (2015), with free starting shares."""
    model, data = published_models.dhaka()

    def start(p, step):
        sizes = jnp.append(1.0, p["shares"])
        s, i, *stages = step.inputs["people"] * sizes / sizes.sum()
        return {"S": s, "I": i, "R": tuple(stages), "dead": 0.0}

    box = {
        "gamma": (POSITIVE, 10.0, 40.0),
        "epsilon": (POSITIVE, 0.2, 30.0),
        "m": (POSITIVE, 0.03, 0.6),
        "sd": (POSITIVE, 1.0, 5.0),
        "tau": (POSITIVE, 0.1, 0.5),
        "slope": (FREE, -0.01, 0.0),
        "log_contact": (FREE, np.array([-4.0, 0, -4, 0, 0, 0]), np.array([4.0, 8, 4, 8, 8, 8])),
        "log_source": (FREE, np.full(6, -10.0), np.zeros(6)),
    }
    model = model.replace(initial=start, params=model.params | {"shares": np.ones(4)})
    return _from_box(model, data, box, seed, shares=dist.LogNormal(np.zeros(4), 1.0))


def london(seed):
    """The box of pypomp's own study, with alpha fixed at 1."""
    model, data = published_models.measles()
    box = {
        "R0": (POSITIVE, 10.0, 60.0),
        "sigma": (POSITIVE, 25.0, 100.0),
        "gamma": (POSITIVE, 25.0, 320.0),
        "iota": (POSITIVE, 0.004, 3.0),
        "sigmaSE": (POSITIVE, 0.04, 0.1),
        "psi": (POSITIVE, 0.05, 3.0),
        "S_0": (POSITIVE, 0.01, 0.07),
        "E_0": (POSITIVE, 4e-6, 1e-4),
        "I_0": (POSITIVE, 3e-6, 1e-3),
        "rho": (SHARE, 0.1, 0.9),
        "cohort": (SHARE, 0.1, 0.7),
        "amplitude": (SHARE, 0.1, 0.6),
    }
    return _from_box(model.replace(params=model.params | {"alpha": 1.0}), data, box, seed)
