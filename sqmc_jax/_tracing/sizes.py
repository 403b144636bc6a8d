"""How large a program's arrays are, from what `jax.jit(...).trace(...)` gives."""

from collections.abc import Iterable
from typing import Any

from jax.extend import core

from sqmc_jax._tracing.interpreter import carries_of, equations, inner_jaxprs, opened


def _bytes(variables: Iterable[Any]) -> int:
    return sum(x.aval.size * x.aval.dtype.itemsize for x in variables)


def array_bytes(traced: Any) -> list[int]:
    """Return the bytes of every array that it computes."""
    return [_bytes([x]) for eqn in equations(opened(traced.jaxpr)) for x in eqn.outvars]


def _peak(jaxpr: Any) -> int:
    needed, peak = {x for x in jaxpr.outvars if not isinstance(x, core.Literal)}, 0
    for eqn in reversed(jaxpr.eqns):
        if needed.isdisjoint(eqn.outvars):
            continue
        needed.update(x for x in eqn.invars if not isinstance(x, core.Literal))
        own = _bytes(needed.difference(jaxpr.invars, jaxpr.constvars))
        peak = max(peak, own + max(map(_peak, inner_jaxprs(eqn)), default=0))
        needed.difference_update(eqn.outvars)
    return peak


def peak_bytes(traced: Any) -> int:
    """Return the most that its arrays take at any one time, were none of them fused away."""
    return _peak(opened(traced.jaxpr))


def carried_bytes(traced: Any) -> int:
    """Return what its scans hand on, summed over their turns. A gradient keeps all that."""
    scans = (eqn for eqn in equations(opened(traced.jaxpr)) if eqn.primitive.name == "scan")
    return sum(eqn.params["length"] * _bytes(eqn.invars[carries_of(eqn)]) for eqn in scans)
