"""`twisted` and `guided`: Feynman-Kac forms whose proposals are found for the user.

Each keeps the model's own functions, so simulations and forecasts see the model itself. The
proposal joins them only when the filter runs.
"""

import copy
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.checks import is_concrete, warn
from sqmc_jax._support.compiling import compiled
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.series import Data
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.cloud import Cloud
from sqmc_jax.filtering.preflight import Bound, Prepared
from sqmc_jax.filtering.scan import scan
from sqmc_jax.filtering.screening import bind
from sqmc_jax.filtering.settings import Settings
from sqmc_jax.forms.feynman_kac import FeynmanKac, Model, check_model
from sqmc_jax.forms.state_space import StateSpaceModel, by_own_proposal
from sqmc_jax.proposals.chain import Chain
from sqmc_jax.proposals.guard import Policy, find_policy
from sqmc_jax.proposals.one_step import one_step_aim
from sqmc_jax.proposals.pilot import rule_at
from sqmc_jax.proposals.regulator import Rule
from sqmc_jax.proposals.steering import Steering, as_particles, as_states, steered, untwisted
from sqmc_jax.results import FilterResult, FilterState


def _recast(cls: type[Any], model: Model) -> Any:
    """Give a model's bootstrap form as another kind of `FeynmanKac`."""
    check_model(model)
    form = model._lower()
    if form._structure.linear is not None:
        raise TypeError(
            "a ConditionallyLinearModel has no automatic proposal, as each of its particles holds "
            "a whole Kalman filter: run it as it is, or write it as a StateSpaceModel"
        )
    return cls(
        **{field.name: getattr(form, field.name) for field in dataclasses.fields(FeynmanKac)}
    )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Guided(FeynmanKac):
    """A model whose moves are steered towards the current observation."""

    def _for_forecast(self) -> Model:
        return _recast(FeynmanKac, self)

    def _scan(
        self,
        key: Any,
        prepared: Prepared,
        clock: Clock,
        state: FilterState | None,
        settings: Settings,
    ) -> FilterResult:
        chain = Chain(prepared)
        idle = Steering(
            prepared.model.params, Rule.idle(chain.size, chain.n_steered), None, jnp.zeros(())
        )
        inner = steered(chain, prepared.steps, idle)
        return as_states(
            scan(key, inner, clock, as_particles(state), settings, one_step_aim(chain))
        )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Twisted(Guided):
    """A model whose moves and ancestors are steered by all the data.

    Attributes:
        policy: What was fitted, or None if it is fitted in each call. Its arrays are leaves.
    """

    policy: Policy | None = None
    # Whether a second, guided run gives the filtering moments.
    _moments: bool = dataclasses.field(default=True, repr=False)

    def _flatten(self) -> tuple[Any, tuple[tuple[str, Any], ...]]:
        leaves, static = Model._flatten(with_policy(self, None))
        return [*leaves, (jax.tree_util.GetAttrKey("policy"), self.policy)], static

    @classmethod
    def _unflatten(cls, static: tuple[tuple[str, Any], ...], children: Any) -> Self:
        return with_policy(super()._unflatten(static, children), children[1])

    def _for_likelihood(self) -> Self:
        lean = copy.copy(self)
        vars(lean)["_moments"] = False
        return lean

    def _check_data(self, data: Data) -> None:
        if self.policy is None or not is_concrete((self.policy._y, data.y)):
            return
        own, y = self.policy._y, data.y
        if own is not None and y is not None and own.size == y.size:
            own, y = (np.asarray(x, np.float32).ravel() for x in (own, y))
            if not np.array_equal(own, y, equal_nan=True):
                raise ValueError(_OTHER_DATA)

    def _policy_for(self, chain: Chain) -> Policy:
        """Give the policy, or the bootstrap's if traced data turns out not to be its own."""
        if (policy := self.policy) is None:
            return find_policy(chain)
        y, wanted = chain.steps.y, (len(chain.steps.t), chain.n_steered, chain.size)
        if policy._rules.gain.shape != wanted or jnp.shape(policy._y) != jnp.shape(y):
            raise ValueError(_OTHER_DATA)
        policy = jax.lax.stop_gradient(jax.tree.map(lambda x: jnp.asarray(x, float), policy))
        if y is None:
            return policy
        same = jnp.all(jnp.isclose(policy._y, y, rtol=1e-6, atol=0, equal_nan=True))
        idle = Rule.idle(chain.size, chain.n_steered)
        rules = jax.tree.map(lambda a, b: jnp.where(same, a, b), policy._rules, idle)
        return dataclasses.replace(policy, _rules=rules)

    def _scan(
        self,
        key: Any,
        prepared: Prepared,
        clock: Clock,
        state: FilterState | None,
        settings: Settings,
    ) -> FilterResult:
        if state is not None:
            raise ValueError(
                "a twisted run cannot be continued, as its policy looks ahead over all the data: "
                "pass this state to guided(model) or the model itself, or run on the whole series"
            )
        chain = Chain(prepared)
        policy = self._policy_for(chain)

        def steering_at(t: Any) -> Steering:
            return Steering(
                prepared.model.params, rule_at(policy._rules, t), policy._scale, policy.mix
            )

        def aim(cloud: Cloud | None, step: Step) -> tuple[Any, Steering]:
            return cloud, steering_at(step.t)

        inner = steered(chain, prepared.steps, steering_at(0), "view")
        inner = inner._replace(model=inner.model.replace(report=None))
        lean = settings._replace(
            summary=None, quantiles=None, history=settings.history and not self._moments
        )
        result = as_states(scan(key, inner, clock, None, lean, aim))
        if not self._moments:
            history = result.history and untwisted(chain, result.history)
            return dataclasses.replace(result, mean=None, variance=None, history=history)
        return _joined(result, super()._scan(key, prepared, clock, None, settings))

    def _check_result(self, result: Any) -> None:
        n_particles = result.state._log_weights.shape[-1]
        if (
            self._moments
            and n_particles >= 64
            and result.failed_at < 0
            and np.mean(np.asarray(result.ess) < 3) > 0.1
        ):
            warn(
                "the filtering moments rest on under 3 particles at many steps (see `ess`), so "
                "they are poor. The log-likelihood, the last state, forecasts and `smooth` do not "
                "depend on them"
            )


_OTHER_DATA = (
    "the policy was fitted to other data or another model: call twisted(model, data) again"
)


def with_policy(model: Any, policy: Policy | None) -> Any:
    """Swap the policy without checking the other fields again."""
    swapped = copy.copy(model)
    vars(swapped)["policy"] = policy
    return swapped


def _joined(twisted: FilterResult, guided: FilterResult) -> FilterResult:
    """Give the twisted run's likelihood and last state, with the guided run's laws by step.

    The guided increments share out the difference, so that they still sum to the likelihood.
    """
    increments = jnp.where(jnp.isfinite(guided.log_increments), guided.log_increments, 0)
    shares = jnp.where(jnp.any(increments != 0), increments != 0, True)
    increments += (twisted.log_likelihood - jnp.sum(increments)) * shares / jnp.sum(shares)
    return dataclasses.replace(
        guided,
        log_likelihood=twisted.log_likelihood,
        log_increments=jnp.where(twisted.failed_at < 0, increments, guided.log_increments),
        n_invalid=twisted.n_invalid,
        failed_at=twisted.failed_at,
        state=twisted.state,
    )


@compiled()
def fit_policy(bound: Bound) -> Policy:
    """Fit a policy to a model at its params."""
    return find_policy(Chain(bound.prepare()))


def twisted(model: Model, data: Any = None) -> Twisted:
    """Give a form whose proposal looks ahead over all the data, and is found for you.

    Its likelihood is unbiased, and often has a hundredth of the bootstrap's error. Where twisting
    does not help, it falls back on the bootstrap. Results by step are the filtering law's.

    Args:
        model: Any model.
        data: With it, the policy is fitted once, now, and printing the form's `policy` shows what
            was chosen. Other params then reuse it, exactly but less efficiently. Without it, the
            policy is fitted inside each call, from the params and the data alone.

    Example:
        >>> from sqmc_jax import datasets, log_likelihood, models
        >>> model = twisted(models.local_level(), datasets.nile())
        >>> round(float(log_likelihood(jax.random.key(0), model, datasets.nile(), 2)), 1)
        -641.6
    """
    form = _recast(Twisted, model)
    return form if data is None else with_policy(form, fit_policy(bind(form, data)))


def guided(model: Model) -> FeynmanKac:
    """Give a form that moves particles towards the current observation.

    A `StateSpaceModel` with a `proposal` m moves by that and weighs by p f / m. Where an
    observation is missing, even in part, it moves by the transition instead, and without an
    `initial_proposal` X_0 comes from `initial`. Any other model gets a proposal that is fitted at
    each step to the particles so far, so its runs can be continued.
    """
    if isinstance(model, StateSpaceModel) and model.proposal is not None:
        return by_own_proposal(model)
    return _recast(Guided, model)
