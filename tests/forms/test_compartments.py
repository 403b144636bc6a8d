import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import Flow, dist
from tests.helpers import KEY, assert_mean, assert_unbiased, runs

TIMES, START, M = np.array([0.9, 1.3, 1.3, 2.6, 3.0]), 0.2, 3
KNOTS, CONTACT = [0.0, 1.0, 3.0], [1.0, 0.3, 0.8]
Y = np.array([1, np.nan, 0, 2, 0])
DATA = sq.Data(Y, sq.Covariates(KNOTS, CONTACT), TIMES, START)
OUTBREAK = sq.CompartmentModel(
    params={"recovery": 0.7, "death": 0.4},
    initial=lambda p, step: {"S": 3, "I": 2, "R": 0},
    flows={
        "infection": Flow("S", "I", lambda p, x, step: step.inputs * x["I"]),
        "recovery": Flow("I", "R", lambda p, x, step: p["recovery"]),
        "death": Flow("I", None, lambda p, x, step: p["death"]),
    },
    observation=lambda p, x, step: dist.Poisson(0.8 * x["recovery"] + 0.2),
    n_substeps=M,
    accumulators=("recovery",),
)


def forward_algorithm():
    """The log-likelihood and the filtering means of I, over all states (S, I, recoveries)."""
    law, total, means = {(3, 2, 0): 1.0}, 0.0, []
    for begin, end, y in zip([START, *TIMES], TIMES, Y, strict=False):
        dt = (end - begin) / M
        for k in range(M):
            moved, leave = {}, -np.expm1(-1.1 * dt)
            for (s, i, seen), chance in law.items():
                caught = -np.expm1(-np.interp(begin + k * dt, KNOTS, CONTACT) * i * dt)
                for new, gone in itertools.product(range(s + 1), range(i + 1)):
                    both = (
                        chance * stats.binom.pmf(new, s, caught) * stats.binom.pmf(gone, i, leave)
                    )
                    for well, share in enumerate(stats.binom.pmf(range(gone + 1), gone, 0.7 / 1.1)):
                        state = s - new, i + new - gone, well + (seen if k or dt == 0 else 0)
                        moved[state] = moved.get(state, 0) + both * share
            law = moved
        if not np.isnan(y):
            law = {x: chance * stats.poisson.pmf(y, 0.8 * x[2] + 0.2) for x, chance in law.items()}
        mass = sum(law.values())
        total, law = total + np.log(mass), {x: chance / mass for x, chance in law.items()}
        means.append(sum(x[1] * chance for x, chance in law.items()))
    return total, np.array(means)


@pytest.mark.parametrize(
    "construction",
    ["bridge", *(pytest.param(c, marks=pytest.mark.slow) for c in ("forward", "pca"))],
)
def test_a_small_outbreak_is_unbiased_against_the_forward_algorithm(construction):
    model, (exact, means) = OUTBREAK.replace(construction=construction), forward_algorithm()
    estimates, last = runs(
        lambda key: ((r := sq.sqmc(key, model, DATA, 4)).log_likelihood, r.mean["I"][-1]), 60_000
    )
    assert_unbiased(estimates, exact)
    assert_mean(np.exp(estimates - exact) * last, means[-1])


def constant(value):
    return lambda p, x, step: value


@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.unoptimised
def test_noise_arrivals_and_arrays_have_their_moments_and_keep_their_totals():
    model = sq.CompartmentModel(
        initial=lambda p, step: {
            "A": np.array([30_000_001, 50]),
            "B": np.zeros(2),
            "pool": 0,
            "C": 0,
        },
        flows={
            "move": Flow(
                "A", "B", constant(jnp.array([9.0, 0.5])), noise=lambda p: jnp.array([0, 0.8])
            ),
            "drain": Flow("B", "pool", constant(0.1)),
            "birth": Flow(None, "C", constant(40.0), noise=lambda p: 0.3),
        },
        observation=lambda p, x, step: dist.Poisson(x["C"]),
        n_substeps=4,
        accumulators=("move",),
    )
    keys = jax.random.split(KEY, 20_000)
    x = jax.tree.map(np.asarray, jax.jit(jax.vmap(lambda key: sq.simulate(key, model, 2)[0]))(keys))
    assert (x["A"].sum(-1) + x["B"].sum(-1) + x["pool"] == 30_000_051).all()
    assert (x["move"][:, 1] == x["A"][:, 0] - x["A"][:, 1]).all()
    assert min(count.min() for count in x.values()) >= 0
    assert_mean(x["A"][:, 0], [30_000_001 * np.exp(-9), 50 * (1 + 0.5 * 0.64) ** (-1 / 0.64)])
    assert_mean(x["C"], [40, 80])
    assert_mean((x["C"][:, 0] - 40) ** 2, 40 + 40**2 * 0.09)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_every_algorithm_takes_it():
    result = sq.smooth(KEY, OUTBREAK, DATA, 2048, n_paths=4)
    exact, means = forward_algorithm()
    assert result.method == "lag" and result.paths["I"].shape == (4, 5)
    assert result.mean["I"][-1] == pytest.approx(means[-1], abs=0.1)
    state = pickle.loads(pickle.dumps(sq.sqmc(KEY, OUTBREAK, DATA, 2048).state))
    ahead = sq.forecast(KEY, OUTBREAK, sq.Data(None, np.zeros(1), [4.0]), state=state)
    assert ahead.mean["I"][0] == pytest.approx(means[-1] * np.exp(-1.1), abs=0.05)
    draws = sq.pmmh(
        KEY,
        OUTBREAK,
        DATA,
        8,
        prior={"death": dist.Gamma(40.0, 100.0)},
        n_samples=300,
        n_warmup=200,
        progress=False,
    )
    assert draws.samples["death"].mean() == pytest.approx(0.4, abs=0.03)
    assert draws.log_likelihood.mean() == pytest.approx(exact, abs=0.5)


@pytest.mark.slow
def test_the_ready_made_epidemic_keeps_its_people_and_gains_from_the_bridge():
    model = sq.models.seir()
    x, y = sq.simulate(KEY, model, 30)
    assert (sum(x[name] for name in "SEIR") == 100_000).all() and y.max() > 500
    bridge, plain = (
        runs(lambda key, f=f: sq.log_likelihood(key, model, y, 256, filter=f), 96)
        for f in (sq.sqmc, sq.smc)
    )
    assert bridge.var() < plain.var() / 2


def changed(**flows):
    return OUTBREAK.replace(flows=OUTBREAK.flows | flows)


def starting(**counts):
    return OUTBREAK.replace(initial=lambda p, step: {"S": 3, "I": 2, "R": 0} | counts)


MISTAKES = {
    "unknown compartment 'E'": lambda: changed(onset=Flow("E", "I", constant(1.0))),
    r"accumulators names \['cases'\]": lambda: OUTBREAK.replace(accumulators=("cases",)),
    "'S' must not be negative": lambda: starting(S=-1),
    "'I' must be a whole number": lambda: starting(I=0.5),
    "'R' must be a whole number": lambda: OUTBREAK.replace(
        initial=lambda p, step: {"S": 3, "I": 2, "R": p["death"]}
    ),
    "'S' needs float64": lambda: starting(S=8 * 10**9),
    "flow 'death' must not be negative": lambda: OUTBREAK.replace(
        params={"recovery": 1, "death": -1}
    ),
    "flow 'late' must not be": lambda: changed(
        late=Flow("S", "R", lambda p, x, step: step.inputs - 0.5)
    ),
    "noise of flow 'odd'": lambda: changed(odd=Flow("S", "R", constant(1.0), lambda p: -1.0)),
    r"'wide' has shape \(2,\)": lambda: changed(wide=Flow("S", "R", constant(jnp.ones(2)))),
    "must differ": lambda: Flow(None, None, constant(1.0)),
    "rate must be a function": lambda: Flow("S", "I", 0.5),
    "must be a Flow": lambda: changed(odd=("S", "I")),
    "dict of counts": lambda: OUTBREAK.replace(initial=lambda p, step: 5),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_bad_model_is_named_before_the_run(message):
    with pytest.raises((TypeError, ValueError), match=message):
        sq.sqmc(KEY, MISTAKES[message](), DATA, 4)


def test_a_large_count_from_float32_and_a_negative_rate_in_the_run_are_told():
    with pytest.warns(RuntimeWarning, match="starting count.*float64"):
        jax.eval_shape(lambda: sq.simulate(KEY, sq.models.seir(population=3e7), 1))
    with pytest.warns(RuntimeWarning, match="rate was negative"):
        sq.simulate(KEY, changed(odd=Flow("S", "R", lambda p, x, step: 1 - x["I"])), DATA)
