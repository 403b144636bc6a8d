"""`twisted` and `guided`: Feynman-Kac forms whose proposals are found for the user.

Each keeps the model's own functions, so simulations and forecasts see the model itself. The
proposal joins them only when the filter runs.
"""

import dataclasses
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.checks import is_concrete, warn
from sqmc_jax._support.numerics import unfused
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.cloud import Cloud, each
from sqmc_jax.filtering.preflight import Bound, Prepared
from sqmc_jax.filtering.proposal import Proposal, Wrapped, with_policy
from sqmc_jax.forms.feynman_kac import (
    AnyModel,
    FeynmanKac,
    Model,
    check_model,
)
from sqmc_jax.forms.state_space import StateSpaceModel, by_own_proposal
from sqmc_jax.panels.dataset import as_dataset
from sqmc_jax.proposals.chain import Chain, chain_to_twist, flat, on_scale
from sqmc_jax.proposals.guard import fit_policy
from sqmc_jax.proposals.one_step import one_step_aim
from sqmc_jax.proposals.pilot import rule_at
from sqmc_jax.proposals.policy import NoPolicyError, Policy
from sqmc_jax.proposals.regulator import Rule
from sqmc_jax.proposals.steering import Steering, as_particles, as_states, steered, untwisted


def _recast(cls: type[AnyModel], model: Model) -> AnyModel:
    """Return a model's bootstrap form as another kind of `FeynmanKac`."""
    check_model(model)
    form = model._lower()
    if form._structure.linear is not None:
        raise NoPolicyError(
            "a ConditionallyLinearModel has no automatic proposal, as each of its particles holds "
            "a whole Kalman filter: run it as it is, or write it as a StateSpaceModel"
        )
    return cls(**{x.name: getattr(form, x.name) for x in dataclasses.fields(FeynmanKac)})


class _OneStep(Proposal):
    """A rule for each step, fitted to the particles so far."""

    def wrap(self, prepared: Prepared) -> Wrapped:
        chain = Chain(prepared)
        idle = Rule.idle(chain.size, chain.n_steered)
        steering = Steering(prepared.model.params, idle, None, jnp.zeros(()))
        inner = steered(chain, prepared.steps, steering)
        return Wrapped(inner, one_step_aim(chain), as_particles, as_states)

    def removed_from(self, model: Model) -> Model:
        return _recast(FeynmanKac, model)


class _Twisting(_OneStep):
    """The rules of a policy, fitted to all the data."""

    @property
    def causal(self) -> Proposal:
        return _OneStep()

    def check(self, bound: Bound) -> None:
        policy, y = cast(Twisted, bound.form).policy, bound.data.y
        if bound.form.log_lookahead is not None and is_concrete(bound.data):
            message = "a twisted run's policy takes the place of log_lookahead, which is not used"
            warn(f"{message}: leave it out, or use guided(model)", UserWarning)
        if policy is not None and not isinstance(policy, Policy):
            raise ValueError("the model's policies are those of a panel: call twisted(model, data)")
        if policy is not None and len(policy._rules.z0) != len(bound.data):
            raise ValueError(_OTHER_DATA)
        if policy is None or not is_concrete((policy._y, y)):
            return
        if policy._y is not None and y is not None and policy._y.size == y.size:
            # The model may take the columns in another order than the data has them.
            own, y = (np.sort(np.float32(x).reshape(len(x), -1)).ravel() for x in (policy._y, y))
            if not np.array_equal(own, y, equal_nan=True):
                raise ValueError(_OTHER_DATA)

    def completed(self, bound: Bound) -> Bound:
        form = cast(Twisted, bound.form)
        return bound._replace(form=with_policy(form, form.policy or fit_policy(bound)))

    def wrap(self, prepared: Prepared) -> Wrapped:
        chain = chain_to_twist(prepared)
        policy = _on_own_data(cast(Any, prepared.model).policy, chain)

        def aim(cloud: Cloud | None, step: Step) -> tuple[Any, Steering]:
            rule = self._rule(policy, cloud, step.t)
            return cloud, Steering(prepared.model.params, rule, policy._scale, policy.mix)

        first = Steering(
            prepared.model.params, rule_at(policy._rules, 0), policy._scale, policy.mix
        )
        return Wrapped(steered(chain, prepared.steps, first, "view"), aim, unwrap=untwisted)

    def _rule(self, policy: Policy, cloud: Cloud | None, t: Any) -> Rule:
        return rule_at(policy._rules, t)


class _Following(_Twisting):
    """The same rules, each moved by as much as the cloud lies beside where it was expected.

    Along a ridge of the likelihood a slow hidden state, such as the susceptibles, may lie far from
    where a policy was fitted, and fit as well. A rule that pulled it back would wreck the run. Any
    rule that depends on the last cloud alone leaves the estimate unbiased.
    """

    def _rule(self, policy: Policy, cloud: Cloud | None, t: Any) -> Rule:
        rule = rule_at(policy._rules, t)
        idle = Rule.idle(len(rule.before), len(rule.z0))  # at the start, where nothing is expected
        if cloud is None:
            return idle
        features = each(flat, cloud.particles.x)

        def moved() -> Rule:
            mean, variance = cloud.moments(on_scale(features, policy._scale[:, None]))
            apart = mean - rule.before
            shift = jnp.where(
                apart**2 > variance, apart - variance / apart, 0
            )  # the rest is chance
            own = rule._replace(before=rule.before + shift, after=rule.after + shift)
            return jax.tree.map(lambda a, b: jnp.where(t > 0, a, b), own, idle)

        return unfused(moved)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Guided(FeynmanKac):
    """A model whose moves are steered towards the current observation."""

    _proposal = _OneStep()


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Twisted(Guided):
    """A model whose moves and ancestors are steered by all the data.

    Attributes:
        policy: What was fitted, or None if it is fitted in each call. Its arrays are leaves.
    """

    policy: Policy | None = None
    _proposal = _Twisting()

    def _resized(self, n_steps: int) -> Self:
        return with_policy(self, self.policy and self.policy._resized(n_steps))

    def _flatten(self) -> tuple[Any, tuple[tuple[str, Any], ...]]:
        leaves, static = Model._flatten(with_policy(self, None))
        return [*leaves, (jax.tree_util.GetAttrKey("policy"), self.policy)], static

    @classmethod
    def _unflatten(cls, static: tuple[tuple[str, Any], ...], children: Any) -> Self:
        return with_policy(super()._unflatten(static, children), children[1])


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Following(Twisted):
    """A twisted model whose policy moves with its particles, so that it serves far-off params."""

    _proposal = _Following()


_OTHER_DATA = (
    "the policy was fitted to other data or another model: call twisted(model, data) again"
)


def _on_own_data(policy: Policy, chain: Chain) -> Policy:
    """Return the policy, or the bootstrap's if traced data turns out not to be its own."""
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


# A fit counts as so many particles, so that on a CPU each unit tries just the candidates it needs.
PILOT_COST = 256


def twisted(model: Model, data: DataLike | None = None) -> Twisted:
    """Return a form whose proposal looks ahead over all the data, and is found for you.

    Its likelihood is unbiased, and often has a hundredth of the bootstrap's error. Where twisting
    does not help, it falls back on the bootstrap. Results by step are the filtering law's.

    Args:
        model: Any model.
        data: With it, the policy is fitted once, now, and printing the form's `policy` shows what
            was chosen. Other params then reuse it, exactly but less efficiently. Without it, the
            policy is fitted inside each call, from the params and the data alone.

    Returns:
        A `FeynmanKac` with a `policy`, which goes wherever a model does.

    Example:
        >>> from sqmc_jax import datasets, log_likelihood, models
        >>> model = twisted(models.local_level(), datasets.nile())
        >>> round(float(log_likelihood(jax.random.key(0), model, datasets.nile(), 2)), 1)
        -641.6

    References:
        Guarniero, Johansen and Lee (2017), The iterated auxiliary particle filter; Heng, Bishop,
        Deligiannidis and Doucet (2020), Controlled sequential Monte Carlo.
    """
    form = _recast(Twisted, model)
    if data is None:
        return form
    return with_policy(form, as_dataset(data).map_bound(fit_policy, form, PILOT_COST))


def following(model: Model, policy: Policy) -> Twisted:
    """Return a form that a policy twists as it follows the particles."""
    return with_policy(_recast(Following, model), policy)


def guided(model: Model) -> FeynmanKac:
    """Return a form that moves particles towards the current observation.

    A `StateSpaceModel` with a `proposal` m moves by that and weighs by p f / m. Where an
    observation is missing, even in part, it moves by the transition instead, and without an
    `initial_proposal` X_0 comes from `initial`. Any other model gets a proposal that is fitted at
    each step to the particles so far, so its runs can be continued.

    Args:
        model: Any model.

    Returns:
        A `FeynmanKac`.

    Example:
        >>> from sqmc_jax import datasets, models, sqmc
        >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
        >>> round(float(sqmc(key, guided(model), flow, 4096).log_likelihood), 1)
        -641.6

    References:
        Doucet, Godsill and Andrieu (2000), On sequential Monte Carlo sampling methods for Bayesian
        filtering.
    """
    if not isinstance(model, StateSpaceModel):
        return _recast(Guided, model)
    own = by_own_proposal(model)  # which may be for the first step alone
    return _recast(Guided, own) if model.proposal is None else own
