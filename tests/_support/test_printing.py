"""Every result prints on one screen."""

import jax
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, Y, with_params

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be trusted")
WIDE = with_params(AR1, **{"1/b": np.zeros(60)})
OPTIONS = {"prior": {"1/b": dist.Normal(np.zeros(60))}, "progress": False}


def printed(result):
    lines = str(result).splitlines()
    assert len(lines) <= 40 and max(map(len, lines)) <= 100, str(result)
    return "\n".join(lines)


def test_a_run_shows_its_numbers_and_its_shapes():
    run = sq.sqmc(KEY, AR1, np.resize(Y, 300), 16, history=True)
    assert f"log_likelihood: {float(run.log_likelihood):.7g}\n" in printed(run)
    assert "mean: <array of shape (300,)>" in printed(run)
    assert "(300, 16)" in printed(run.history) and "(16,)" in printed(run.state)
    assert "(9, 16)" in printed(sq.forecast(KEY, AR1, 9, state=run.state))
    panel = sq.Panel(dict.fromkeys(range(9), Y))
    assert "and 4 more" in printed(sq.kalman_filter(AR1, panel))
    jax.eval_shape(lambda key: printed(sq.sqmc(key, AR1, Y, 4)) and None, KEY)


@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.unoptimised
def test_long_tables_lose_their_middle():
    chains = sq.pmmh(KEY, WIDE, Y, 4, n_samples=10, n_warmup=0, **OPTIONS)
    fitted = sq.fit(KEY, WIDE, Y, 4, n_steps=1, assess=False, **OPTIONS)
    sample = sq.smc2(KEY, WIDE, Y[:1], 16, n_samples=400, **OPTIONS)
    for result in chains, fitted, sample:
        assert "32 more" in printed(result) and "1/b[59]" in printed(result)
    mean, sd = map(float, printed(sample).splitlines()[1].split()[1:3])
    assert abs(mean) < 4.5 / 20 and abs(sd - 1) < 4.5 / 28
    assert "iteration" in printed(chains.state) and "population" in printed(sample.state)
    assert "1_over_b" in chains.to_arviz()["posterior"]
