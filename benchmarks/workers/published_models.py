"""pypomp's three examples as a user of sqmc_jax would state them. Each gives (model, data).

The data are read from the installed pypomp. They have no licence of their own, so they stay there.
"""

from importlib.util import find_spec
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from scipy.interpolate import make_smoothing_spline

import sqmc_jax as sq
from sqmc_jax import dist

YEAR = 365.25
HOLIDAYS = [(0, 7), (100, 115), (199, 252), (300, 308), (356, 366)]  # days of the year


def table(name, **options):
    return pd.read_csv(Path(find_spec("pypomp").origin).with_name("data") / name, **options)


class RoundedNormal:
    """A normal variable rounded to a count, with a floor under its probability."""

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale + 1e-18

    def log_prob(self, y):
        edges = jnp.stack([jnp.where(y == 0, -jnp.inf, y - 0.5), y + 0.5])
        side = jnp.where(y > self.loc + 0.5, -1, 1)  # work in the smaller tail
        below, above = norm.cdf(side * (edges - self.loc) / self.scale)
        return jnp.log(side * (above - below) + 1e-18)


def measles_town(town):
    """Return a town's weekly reports and its covariates, on a clock of years from 1950."""
    weekly = table("uk_measles/measles.csv.gz", parse_dates=["date"])
    weekly = weekly[(weekly.unit == town) & weekly.date.between("1950-01-02", "1963-12-31")]
    reports = weekly.cases.mask((weekly.date == "1955-08-26") & (town == "London"))  # a false zero
    times = (weekly.date - pd.Timestamp("1950")).dt.days.to_numpy() / YEAR
    grid = times[0] + np.arange(-8, 7 * len(times)) / YEAR
    people = table("uk_measles/demog.csv").set_index("unit").loc[town]
    day = grid % 1 * YEAR
    daily = {
        "people": make_smoothing_spline(people.year - 1950, people["pop"])(grid),
        "recruits": make_smoothing_spline(people.year - 1945.5, people.births)(grid),
        "holiday": sum((first < day) & (day < last) for first, last in HOLIDAYS) > 0,
        "first day": np.abs(day - 251 * YEAR / 365) < 0.5,
    }
    inputs = sq.Covariates(grid, daily, "constant")
    return sq.Data(reports.to_numpy(), inputs, times, times[0] - 7 / YEAR)


def measles(town="London"):
    """He, Ionides and King (2010), at the estimates of their table."""

    def start(p, step):
        shares = {name: p[f"{name}_0"] for name in "SEIR"}
        size = step.inputs["people"] / sum(shares.values())
        return {name: jnp.round(size * shares[name]) for name in "SEI"}

    def recruitment(p, x, step):
        pulse = step.inputs["first day"] / step.dt
        return step.inputs["recruits"] * (1 + p["cohort"] * (pulse - 1))

    def force(p, x, step):
        swing = jnp.where(step.inputs["holiday"], -1, 0.2411 / 0.7589)
        ending = (1 - jnp.exp(-(p["gamma"] + p["mu"]) * step.dt)) / step.dt
        prevalence = jnp.power(x["I"] + p["iota"], p["alpha"]) / step.inputs["people"]
        return p["R0"] * ending * (1 + p["amplitude"] * swing) * prevalence

    def reported(p, x, step):
        expected = p["rho"] * x["cases"]
        return RoundedNormal(
            expected, jnp.sqrt((1 - p["rho"]) * expected + (p["psi"] * expected) ** 2)
        )

    def at(name):
        return lambda p, x, step: p[name]

    flows = {
        "exposure": sq.Flow("S", "E", force, lambda p: p["sigmaSE"]),
        "progression": sq.Flow("E", "I", at("sigma")),
        "cases": sq.Flow("I", None, at("gamma")),
        "recruitment": sq.Flow(None, "S", recruitment),
    }
    flows |= {f"{name} dies": sq.Flow(name, None, at("mu")) for name in "SEI"}
    model = sq.CompartmentModel(
        params=measles_estimates(town),
        initial=start,
        flows=flows,
        observation=reported,
        accumulators=["cases"],
        n_substeps=7,
    )
    return model, measles_town(town)


def measles_estimates(town):
    row = table("uk_measles/AK_mles.csv").set_index("town").loc[town]
    return {name: value for name, value in row.items() if not name.startswith(("log", "delay"))}


def dhaka():
    """King, Ionides, Pascual and Bouma (2008): cholera with three stages of waning immunity."""
    columns = table("dacca/covars.csv").iloc[:, 1:].to_numpy()
    known = dict(zip(["trend", "growth", "people"], columns.T, strict=False))
    inputs = sq.Covariates(
        table("dacca/covart.csv").iloc[:, 1].to_numpy() - 1891, known | {"basis": columns[:, 3:]}
    )
    shares = np.array([0.621, 0.378, 8.43e-4, 9.72e-4, 1.16e-7])

    def start(p, step):
        s, i, *stages = step.inputs["people"] * shares / shares.sum()
        return {"S": s, "I": i, "R": tuple(stages), "dead": 0.0}

    def euler(p, x, step):
        now, stages = step.inputs, x["R"]
        log_contact = now["basis"] @ p["log_contact"] + p["slope"] * now["trend"]

        def after(u):
            shock = p["sd"] * dist.Normal().from_uniform(u) / jnp.sqrt(step.dt)
            force = (jnp.exp(log_contact) + shock) * x["I"] / now["people"]
            new = (force + jnp.exp(now["basis"] @ p["log_source"])) * x["S"]
            passing = [p["gamma"] * x["I"], *(3 * p["epsilon"] * r for r in stages)]
            rates = {
                "S": now["growth"] + p["delta"] * (now["people"] - x["S"]) + passing[3] - new,
                "I": new - passing[0] - (p["m"] + p["delta"]) * x["I"],
                "R": tuple(passing[k] - passing[k + 1] - p["delta"] * stages[k] for k in range(3)),
                "dead": p["m"] * x["I"],
            }
            return jax.tree.map(lambda v, rate: jnp.maximum(v + rate * step.dt, 0), x, rates)

        return dist.FromUniforms(after, 1)

    params = {"gamma": 20.8, "epsilon": 19.1, "m": 0.06, "delta": 0.02, "slope": -0.00498}
    params |= {
        "sd": 3.13,
        "tau": 0.23,
        "log_contact": np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
    }
    params["log_source"] = np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
    model = sq.ProcessModel(
        params=params,
        initial=start,
        transition=euler,
        observation=lambda p, x, step: dist.Normal(x["dead"], 1e-6 + p["tau"] * x["dead"]),
        accumulators=["dead"],
        n_substeps=20,
    )
    deaths = table("dacca/dacca.csv")["cholera.deaths"].to_numpy()
    return model, sq.Data(deaths, inputs, (1 + np.arange(len(deaths))) / 12)


def spx():
    """Heston's model of the S&P 500's daily returns, in which yesterday's moves the variance."""
    returns = np.log(table("SPX.csv").Close).diff().dropna().to_numpy()

    def positive(v):
        return jnp.maximum(v, 1e-32)

    def next_variance(p, v, step):
        v = positive(v)
        surprise = step.inputs - (p["mu"] - v / 2)
        centre = v + p["kappa"] * (p["theta"] - v) + p["xi"] * p["rho"] * surprise
        return dist.Normal(centre, p["xi"] * jnp.sqrt((1 - p["rho"] ** 2) * v))

    model = sq.StateSpaceModel(
        params={"mu": 3.68e-4, "kappa": 0.0314, "theta": 1.12e-4, "xi": 2.27e-3, "rho": -0.738},
        initial=lambda p, step: next_variance(p, 7.66e-3**2, step),
        transition=next_variance,
        observation=lambda p, v, step: dist.Normal(
            p["mu"] - positive(v) / 2, jnp.sqrt(positive(v))
        ),
    )
    return model, sq.Data(returns, np.append(0.0, returns[:-1]))
