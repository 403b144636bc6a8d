import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from sqmc_jax import dist
from sqmc_jax._tracing.scores import from_scores

Z = np.linspace(-12, 12, 481, dtype=np.float32).astype(float)


def at_each(function):
    return jax.jit(jax.vmap(lambda z: from_scores(function, z[None])))(Z)


def test_both_tails_keep_their_digits():
    lower, upper = at_each(lambda u: (u[0], 1 - u[0]))
    np.testing.assert_allclose(lower, stats.norm.cdf(Z), rtol=2e-5)
    np.testing.assert_allclose(upper, stats.norm.sf(Z), rtol=2e-5)


def test_a_quantile_gets_the_score_itself_even_inside_a_loop():
    def draw(u):
        turn = lambda total, v: (total + dist.Normal().from_uniform(v), None)  # noqa: E731
        return jax.lax.scan(turn, 0.0, jnp.stack([u, u]))[0], dist.Gamma(50.0).from_uniform(u)

    twice, gamma = at_each(draw)
    np.testing.assert_array_equal(twice, 2 * Z)
    np.testing.assert_allclose(
        gamma[Z > 0], stats.gamma.isf(stats.norm.sf(Z[Z > 0]), 50), rtol=1e-4
    )


def test_a_score_passes_straight_through_under_shard_map():
    def far(z):
        return from_scores(dist.Normal().from_uniform, z)[None]

    mesh = jax.sharding.Mesh(jax.devices(), "runs")
    shared = jax.shard_map(far, mesh=mesh, in_specs=jax.P("runs"), out_specs=jax.P("runs"))
    np.testing.assert_array_equal(jax.jit(shared)(np.array([7.0, 9.0])), [7, 9])
