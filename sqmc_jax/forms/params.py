"""A model's parameters by name."""

from collections.abc import Mapping
from typing import Any

from sqmc_jax.forms.feynman_kac import AnyModel, Model, with_params


def named_params(model: Model) -> Mapping[str, Any]:
    """Return the parameters by name."""
    params = model.params._asdict() if hasattr(model.params, "_asdict") else model.params
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict or a named tuple, got {type(params).__name__}")
    return params


def check_names(argument: str, given: Any, known: Any) -> None:
    """Refuse anything but a dict whose keys are all known."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict by parameter name, got {type(given).__name__}")
    if unknown := [name for name in given if name not in known]:
        raise ValueError(f"{argument} names {unknown}, but the parameters are {list(known)}")


def set_params(model: AnyModel, values: Mapping[str, Any]) -> AnyModel:
    """Return the model with some parameters changed."""
    params = model.params
    changed = params._replace(**values) if hasattr(params, "_asdict") else {**params, **values}
    return with_params(model, changed)
