import distrax
import jax
import jax.numpy as jnp
import numpyro.distributions as numpyro
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.scipy import special

from sqmc_jax._tracing.dependence import label_of

GRID = jnp.arange(3.0)
unheard_of = Primitive("unheard_of")
unheard_of.def_abstract_eval(lambda x: x)


def straight_through(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: (function(*primals), tangents[0]))
    return wrapped


JUMPY = {
    "searchsorted": lambda x: GRID[jnp.searchsorted(GRID, x)],
    "digitize": lambda x: jnp.digitize(x, GRID),
    "argsort": lambda x: GRID[jnp.argsort(x)],
    "top_k": lambda x: lax.top_k(x, 1)[1],
    "histogram": lambda x: jnp.histogram(x, GRID)[0],
    "floor_divide": lambda x: x // 2,
    "mod": lambda x: x % 2,
    "signbit": jnp.signbit,
    "copysign": lambda x: jnp.copysign(1.0, x),
    "heaviside": lambda x: jnp.heaviside(x, 0.5),
    "frexp": lambda x: jnp.frexp(x)[0],
    "cast": lambda x: x.astype(int),
    "censored": lambda x: jnp.maximum(x, 0) == 0,
    "rectified": lambda x: jax.nn.relu(x).astype(bool),
    "count of turns": lambda x: lax.while_loop(lambda v: v < 9, lambda v: v + 1, x[0]),
    "rounded straight through": straight_through(lambda x: jnp.round(x)),
    "step straight through": straight_through(lambda x: 1.0 * (x > 0)),
    "unknown operation": unheard_of.bind,
    "numpyro support": lambda x: numpyro.Uniform(x - 1, x + 1, validate_args=True).log_prob(GRID),
    "distrax support": lambda x: distrax.Uniform(x - 1, x + 1).log_prob(0.0),
    "numpyro draw": lambda x: numpyro.Bernoulli(logits=x).sample(jax.random.key(0)),
}
SMOOTH = {
    "kinks": lambda x: [abs(x), jnp.clip(x, 0, 1), x.max(), jnp.sort(x), lax.top_k(x, 1)[0]],
    "layout": lambda x: [jnp.tile(x, 2), jnp.roll(x, 1), x.at[0].add(1), jnp.stack([*x]), x[::-1]],
    "guards": lambda x: [jnp.nan_to_num(x), jnp.where(x == 0, 1, x), jnp.isnan(jnp.clip(x, 0))],
    "nn": lambda x: [
        getattr(jax.nn, name)(x)
        for name in "relu softplus sigmoid elu gelu silu leaky_relu softmax log_softmax".split()  # noqa: SIM905
    ],
    "special": lambda x: [
        getattr(special, name)(x)
        for name in "ndtr log_ndtr ndtri logsumexp gammaln erfc logit expit i0e".split()  # noqa: SIM905
    ],
    "numpy": lambda x: [jnp.hypot(x, 1), jnp.sinc(x), jnp.logaddexp(x, 0), jnp.log10(x), x**x],
    "more numpy": lambda x: [jnp.std(x), jnp.linalg.norm(x), jnp.polyval(x, x), jnp.cumsum(x)],
    "interp": lambda x: jnp.interp(x, GRID, GRID**2),
    "linear algebra": lambda x: [
        f(jnp.diag(x))
        for f in (jnp.linalg.inv, jnp.linalg.cholesky, jnp.linalg.det, jnp.linalg.eigvalsh)
    ],
    "solve": lambda x: jnp.linalg.solve(jnp.diag(x), x),
    "numpyro": lambda x: [
        numpyro.Bernoulli(logits=x).log_prob(1),
        numpyro.Bernoulli(probs=x).log_prob(1),
        numpyro.Binomial(5, logits=x).log_prob(1),
        numpyro.Poisson(x).log_prob(1),
        numpyro.NegativeBinomial2(x, 2.0).log_prob(1),
        numpyro.TruncatedNormal(x, low=0.0).log_prob(1.0),
        numpyro.AsymmetricLaplace(x).log_prob(1.0),
        numpyro.StudentT(3.0, x).log_prob(1.0),
        numpyro.Categorical(logits=x).log_prob(1),
    ],
    "distrax": lambda x: [
        distrax.Bernoulli(logits=x).log_prob(1),
        distrax.Categorical(logits=x).log_prob(1),
        distrax.Laplace(x, 1.0).log_prob(1.0),
        distrax.Beta(x, x).log_prob(0.5),
        distrax.MultivariateNormalDiag(x, x).log_prob(GRID),
    ],
}


@pytest.mark.parametrize("name", JUMPY)
def test_a_jump_is_found(name):
    assert label_of(JUMPY[name], jnp.ones(3)).jumps


@pytest.mark.parametrize("name", SMOOTH)
def test_a_continuous_function_passes(name):
    def leaf(k):
        return lambda x: jax.tree.leaves(SMOOTH[name](x))[k]

    count = len(jax.tree.leaves(jax.eval_shape(SMOOTH[name], GRID)))
    assert not [k for k in range(count) if label_of(leaf(k), jnp.ones(3)).jumps]


def test_an_angle_has_a_cut_until_it_is_wrapped():
    assert label_of(lambda x: jnp.arctan2(*x), jnp.ones(2)).cuts
    assert not label_of(lambda x: jnp.cos(jnp.arctan2(*x) - 1), jnp.ones(2)).cuts
