"""Several series with a law each, and accumulators that wait for their own column."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, assert_unbiased, runs

TABLE = pd.DataFrame({"deaths": [np.nan, np.nan, 2, np.nan, 1], "cases": [2, np.nan, 1, 1, 0]})
TWO = sq.CompartmentModel(
    initial=lambda p, step: {"E": 5, "I": 1},
    flows={
        "onset": sq.Flow("E", "I", lambda p, x, step: 0.5),
        "death": sq.Flow("I", None, lambda p, x, step: 0.4),
    },
    observation=lambda p, x, step: {
        "deaths": dist.Binomial(x["death"], 0.8),
        "cases": dist.Poisson(x["onset"] + 0.1),
    },
    accumulators={"onset": "cases", "death": "deaths"},
)


def forward_algorithm():
    law = {(5, 1, 0, 0): 1.0}
    for deaths, cases in TABLE.to_numpy():
        moved = {}
        for (e, i, onsets, died), chance in law.items():
            for new, gone in itertools.product(range(e + 1), range(i + 1)):
                weight = (
                    chance * stats.binom.pmf([new, gone], [e, i], -np.expm1([-0.5, -0.4])).prod()
                )
                totals = [onsets + new, died + gone]
                if not np.isnan(cases):
                    weight, totals[0] = weight * stats.poisson.pmf(cases, totals[0] + 0.1), 0
                if not np.isnan(deaths):
                    weight, totals[1] = weight * stats.binom.pmf(deaths, totals[1], 0.8), 0
                state = e - new, i + new - gone, *totals
                moved[state] = moved.get(state, 0) + weight
        law = moved
    return np.log(sum(law.values()))


def test_two_series_on_their_own_days_match_the_forward_algorithm():
    assert_unbiased(
        runs(lambda key: sq.log_likelihood(key, TWO, TABLE, 16), 10_000), forward_algorithm()
    )


def test_columns_go_by_name_however_they_are_given():
    run = jax.jit(lambda data: sq.log_likelihood(KEY, TWO, data, 64, filter=sq.smc))
    joint = TWO.replace(observation=lambda *args: dist.Joint(**TWO.observation(*args)))
    found = [run(sq.Data(y)) for y in (TABLE, TABLE[["cases", "deaths"]], dict(TABLE))]
    found.append(sq.smc(KEY, joint, {x: TABLE[x].tolist() for x in TABLE}, 64).log_likelihood)
    np.testing.assert_allclose(found, found[0], rtol=1e-5)
    assert run(sq.Data(TABLE.rename(columns={"cases": "tests"}))) == -np.inf


def test_a_simulation_counts_up_to_the_rows_that_are_seen():
    model = TWO.replace(initial=lambda p, step: {"E": 500, "I": 100})
    for data in (TABLE, sq.Data(5, seen={"deaths": TABLE.deaths.notna()})):
        x, y = sq.simulate(KEY, model, data)
        assert np.array_equal(np.isnan(y["deaths"]), TABLE.deaths.isna())
        assert x["death"][2] + x["death"][4] == 600 - x["E"][4] - x["I"][4]


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_gaussian_model_takes_them_too_and_has_a_gradient():
    def both(p, x, step):
        return {"b": dist.Normal(2 * x, p["tau"]), "a": dist.Normal(x, 1.0)}

    named = AR1.replace(observation=both)
    plain = AR1.replace(
        observation=lambda p, x, step: dist.Normal(
            x * np.array([2, 1]), jax.numpy.array([p["tau"], 1])
        )
    )
    y = pd.DataFrame({"b": [0.3, np.nan, 1.0, np.nan], "a": [0.1, 0.5, np.nan, np.nan]})
    exact = sq.kalman_filter(plain, y.to_numpy()).log_likelihood
    assert sq.kalman_filter(named, y).log_likelihood == pytest.approx(float(exact), rel=1e-5)
    slope = jax.grad(lambda model, y: sq.log_likelihood(KEY, model, y, 64, filter=sq.smc))
    found, wanted = slope(named, y).params, slope(plain, y.to_numpy()).params
    np.testing.assert_allclose(*map(jax.tree.leaves, (found, wanted)), rtol=1e-4)


def test_a_later_part_of_a_joint_sees_the_earlier_columns():
    def law(p, x, step):
        return dist.Joint(tests=dist.Poisson(9.0), found=lambda y: dist.Binomial(y["tests"], 0.3))

    model = AR1.replace(observation=law)
    found = sq.smc(KEY, model, {"found": [2, None], "tests": [7, 5]}, 2).log_likelihood
    exact = stats.poisson.logpmf([7, 5], 9).sum() + stats.binom.logpmf(2, 7, 0.3)
    assert found == pytest.approx(exact, rel=1e-5)
    with pytest.raises(ValueError, match="'found' depends on earlier columns"):
        sq.smc(KEY, model, {"found": [2, 1], "tests": [7, None]}, 2)


MISTAKES = {
    "column 'tests', which has no law": lambda: (TWO, TABLE.assign(tests=1)),
    "a law for 'cases'": lambda: (TWO.replace(accumulators=("onset", "death")), TABLE[["deaths"]]),
    "columns have no names": lambda: (TWO, TABLE.to_numpy()),
    "the column 'dead'": lambda: (
        TWO.replace(accumulators={"onset": "cases", "death": "dead"}),
        TABLE,
    ),
    "a row for each step": lambda: (TWO, {"cases": [1, 2], "deaths": [1]}),
    "seen has no effect": lambda: (TWO, sq.Data(TABLE, seen={"cases": np.ones(5)})),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_its_column(message):
    with pytest.raises(ValueError, match=message):
        sq.smc(KEY, *MISTAKES[message](), 4)
