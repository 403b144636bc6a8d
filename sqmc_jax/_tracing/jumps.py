"""Which operations jump.

Differentiating through a random draw is valid only if the result is continuous in the
parameters. An operation is a jump when it is not known to be continuous and its argument
depends on both a parameter and the randomness: moving the parameter then moves some draws
across it. So an operation that JAX adds later is a jump until it is listed here.
"""

import re
from collections.abc import Callable
from itertools import takewhile
from typing import Any

import jax
import jax.numpy as jnp

from sqmc_jax._tracing.interpreter import equations, inner_jaxprs, name_of


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SCOPE = "sqmc_jax_continuous"
_CONTINUOUS = _names("""
    abs acos acosh acospi add add_any asin asinh asinpi atan atanh atanpi bessel_i0e bessel_i1e
    cbrt clamp complex conj cos cosh cospi digamma div erf erf_inv erfc exp exp2 exp2m1 expm1 fma
    fmuladd igamma igamma_grad_a igammac imag integer_pow lgamma log log1p log2 log2p1 logistic
    max min mul neg nextafter one_minus_square polygamma polynomial pow real
    regularized_incomplete_beta rsqrt sin sinh sinpi sqrt square sub tan tanh tanpi zeta
    random_gamma reduce_precision broadcast_in_dim concatenate convert_element_type copy copy_p
    device_put dynamic_slice dynamic_update_slice gather name optimization_barrier pad pvary
    reshape reshard rev scatter scatter-add scatter-sub scatter-max scatter-min scatter-mul
    select_n sharding_constraint slice split squeeze stack unstack stop_gradient tile transpose
    conv_general_dilated cumlogsumexp cummax cummin cumprod cumsum dot_general fft reduce
    reduce_max reduce_min reduce_prod reduce_sum reduce_window reduce_window_max reduce_window_min
    reduce_window_sum top_k while custom_linear_solve custom_vmap_call cholesky cholesky_update
    eig eigh geqrf householder_product lu qr svd symmetric_product triangular_solve
    tridiagonal_solve normal_scores
""")
_FLATTENING = {"max", "min", "clamp", "select_n", "custom_jvp_call"}
_ROUNDING = {"floor", "ceil", "round", "rem", "bitcast_convert_type"}

# Functions of JAX whose branches meet.
_SMOOTH_IN_JAX = _names("""
    ndtr _ndtr log_ndtr ndtri _ndtri logsumexp _logsumexp hypot interp _interp sinc elu celu selu
    leaky_relu hard_tanh sparse_plus betaln entr rel_entr kl_div i0 _det det slogdet expm inv
    solve _solve
""")
_LIBRARY = re.compile(r"/(jax|jaxlib|numpyro|distrax|tensorflow_probability)/|/contextlib\.py")
_LAWS = re.compile(r"/(numpyro|distrax|tensorflow_probability)/")
_DENSITY = re.compile(r"log_prob|(?<!i)cdf|__init__")
_SUPPORT = re.compile(r"/(constraints|uniform|categorical_uniform|deterministic|clipped)\.py")


def continuous(function: Callable[..., Any]) -> Callable[..., Any]:
    """Vouch that a function's branches meet, so that its comparisons are not jumps."""

    def scoped(*args: Any) -> Any:
        with jax.named_scope(_SCOPE):
            return function(*args)

    return scoped


def is_in_continuous(eqn: Any) -> bool:
    """Tell whether an operation is inside `continuous`."""
    return _SCOPE in str(eqn.source_info.name_stack)


def is_numerical_detail(eqn: Any) -> bool:
    """Tell whether a library wrote an operation to compute a smooth function or a density.

    A density may branch to keep its digits. Only the test of its support is a real jump.
    """
    if eqn.primitive.name == "jit" and eqn.params["name"] in _SMOOTH_IN_JAX:
        return "/jax/_src/" in str(inner_jaxprs(eqn)[0].debug_info.func_src_info).replace("\\", "/")
    frames = getattr(eqn.source_info.traceback, "frames", [])
    places = [(f.file_name.replace("\\", "/"), f.function_name.split(".")[-1]) for f in frames]
    own = [place for place in places if "/sqmc_jax/_tracing/" not in place[0]]
    calls = list(takewhile(lambda place: _LIBRARY.search(place[0]), own))
    if any("/jax/_src/" in file and name in _SMOOTH_IN_JAX for file, name in calls):
        return True
    in_laws = [(file, name) for file, name in calls if _LAWS.search(file)]
    in_density = any(_DENSITY.search(name) for _, name in in_laws)
    return in_density and not any(_SUPPORT.search(file) for file, _ in in_laws)


def is_real(var: Any) -> bool:
    """Tell whether a variable of a jaxpr can move continuously."""
    return hasattr(var.aval, "dtype") and bool(jnp.issubdtype(var.aval.dtype, jnp.inexact))


def has_own_derivative(eqn: Any) -> bool:
    """Tell whether an operation is a function with a derivative rule of its own."""
    return name_of(eqn).startswith(("custom_jvp", "custom_vjp"))


def can_flatten(eqn: Any) -> bool:
    """Tell whether an operation can give one value for a whole range of arguments."""
    return name_of(eqn) in _FLATTENING


def has_branch_cut(eqn: Any) -> bool:
    """Tell whether an operation is an angle, which jumps by a turn that its use may ignore."""
    return eqn.primitive.name in ("atan2", "atan2pi")


def has_own_ends(eqn: Any) -> bool:
    """Tell whether an operation is `interp` with outer values, which may not meet its table."""
    if eqn.primitive.name != "jit" or eqn.params["name"] != "_interp":
        return False
    return bool({"left", "right"} & set(inner_jaxprs(eqn)[0].debug_info.arg_names or ["left"]))


def _is_staircase(eqn: Any) -> bool:
    """Tell whether a function with its own derivative rounds, or has only flat pieces."""
    body = inner_jaxprs(eqn)[0]
    moving = {id(var) for var in body.invars if is_real(var)}
    for inner in body.eqns:
        if inner.primitive.name != "sign" and any(id(var) in moving for var in inner.invars):
            moving.update(id(var) for var in inner.outvars if is_real(var))
    rounds = any(e.primitive.name in _ROUNDING and is_real(e.invars[0]) for e in equations(body))
    return rounds or not any(id(var) in moving for var in body.outvars)


def can_jump(eqn: Any, output: int, *, flat: bool) -> bool:
    """Tell whether an output can jump as the operation's arguments move.

    `flat` tells whether an argument may stay on one value, as a clipped one does.
    """
    name = eqn.primitive.name
    if not any(map(is_real, eqn.invars)) or name == "is_finite" or has_branch_cut(eqn):
        return False
    if has_own_derivative(eqn):
        return _is_staircase(eqn)
    if name in ("eq", "ne", "eq_to"):  # almost never true, unless a value sits there
        infinite = any(bool(jnp.ndim(x) == 0 and abs(x) == float("inf")) for x in _literals(eqn))
        return flat and eqn.invars[0] is not eqn.invars[1] and not infinite
    if name == "sort":  # the first key comes out in order; what it carries along jumps
        return output > 0
    if name == "convert_element_type" and eqn.outvars[0].aval.dtype == bool:
        return flat
    if name in ("while", "lu", "custom_linear_solve"):  # a count, or pivots that cancel
        return False
    return name not in _CONTINUOUS or not is_real(eqn.outvars[output])


def _literals(eqn: Any) -> list[Any]:
    return [var.val for var in eqn.invars if hasattr(var, "val")]
