"""The place where a proposal joins the filter. `proposals/` has the automatic ones."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.cloud import Cloud
from sqmc_jax.filtering.preflight import Bound, Prepared
from sqmc_jax.forms.feynman_kac import AnyModel, Model, check_model

Aim = Callable[[Cloud | None, Step], tuple[Any, Any]]


class Wrapped(NamedTuple):
    """What the filter runs in place of a model.

    Attributes:
        prepared: The model whose particles are moved and weighed.
        aim: Acts before each step. From the cloud, which is None at the start, and the step, it
            gives the cloud to resample and the params to move with.
        wrap: From a filtering law of the model's own states to a cloud of those particles.
        unwrap: The way back.
    """

    prepared: Prepared
    aim: Aim | None = None
    wrap: Callable[[Cloud], Cloud] = lambda cloud: cloud
    unwrap: Callable[[Cloud], Cloud] = lambda cloud: cloud


@dataclasses.dataclass(frozen=True)
class Proposal:
    """How particles are moved. This one leaves that to the form's own functions."""

    @property
    def causal(self) -> "Proposal":
        """This proposal or, if it looks at later data, one that does not."""
        return self

    @property
    def looks_ahead(self) -> bool:
        """Whether it looks at later data, so that its runs cannot be continued."""
        return self.causal != self

    def check(self, bound: Bound) -> None:
        """Refuse known data that it cannot start on."""

    def completed(self, bound: Bound) -> Bound:
        """Add to a model whatever must be fitted to its data before it can run."""
        return bound

    def wrap(self, prepared: Prepared) -> Wrapped:
        """Return what the filter is to run."""
        return Wrapped(prepared)

    def removed_from(self, model: Model) -> Model:
        """Return a model that asks for this proposal as one that asks for none."""
        return model


@dataclasses.dataclass(frozen=True)
class Aimed(Proposal):
    """The form's own moves, with an aim before each."""

    aim: Aim

    def wrap(self, prepared: Prepared) -> Wrapped:
        return Wrapped(prepared, self.aim)


def proposal_of(model: Model) -> Proposal:
    """Return the proposal that a model asks for."""
    check_model(model)
    return model._proposal or Proposal()


def with_policy(model: AnyModel, policy: Any) -> AnyModel:
    """Swap a twisted model's policy without checking the other fields again."""
    swapped = copy.copy(model)
    vars(swapped)["policy"] = policy
    return swapped


def without_proposal(model: Model) -> Model:
    """Return the model with no automatic proposal."""
    return proposal_of(model).removed_from(model)
