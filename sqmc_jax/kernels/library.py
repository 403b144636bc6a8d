"""Loading the native library, and registering its kernels with XLA."""

import ctypes
import os
import threading
import warnings
from collections.abc import Collection
from typing import NamedTuple

import jax

from sqmc_jax.kernels.native.build import LIBRARY, is_current

_VARIABLE = "SQMC_JAX_NATIVE"
_lock = threading.Lock()


class Status(NamedTuple):
    """The instruction sets whose kernels are ready, the one to use last; or why there are none."""

    instruction_sets: tuple[str, ...]
    reason: str = ""


_status: Status | None = None


def target(kernel: str, instruction_set: str) -> str:
    """Return the name of a kernel's body, in the library and for XLA."""
    return f"sqmc_{kernel}_{instruction_set}"


def _register(kernels: Collection[str], wanted: str) -> tuple[str, ...]:
    if not LIBRARY.exists():
        raise OSError(f"{LIBRARY} is missing")
    if not is_current(LIBRARY):
        raise OSError(f"{LIBRARY} was built from other sources")
    library = ctypes.CDLL(str(LIBRARY))
    library.sqmc_instruction_sets.restype = ctypes.c_char_p
    sets = library.sqmc_instruction_sets().decode().split()
    if wanted not in ("1", *sets):
        options = ", ".join(["0", "1", *sets])
        raise ValueError(f"on this processor {_VARIABLE} must be one of {options}; got {wanted!r}")
    sets = sets[: sets.index(wanted) + 1] if wanted in sets else sets
    jax.devices("cpu")  # until the backend has started, XLA would not say that it refuses
    for name in (target(kernel, own) for kernel in kernels for own in sets):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)))
    return tuple(sets)


def load(kernels: Collection[str]) -> Status:
    """Make the kernels ready on first use. If that fails, warn once."""
    global _status
    with _lock:
        if _status is None and os.environ.get(_VARIABLE) == "0":
            _status = Status((), f"{_VARIABLE} is 0")
        elif _status is None:
            try:
                _status = Status(_register(kernels, os.environ.get(_VARIABLE) or "1"))
            except (OSError, AttributeError, RuntimeError) as error:
                refused = isinstance(error, RuntimeError)
                _status = Status((), f"XLA refused them: {error}" if refused else str(error))
                warnings.warn(
                    f"sqmc_jax cannot use its native kernels, as {_status.reason}. Results are as "
                    "good, but take several times as long. Install the package again to build "
                    f"them, or set {_VARIABLE}=0 to do without and silence this",
                    RuntimeWarning,
                    stacklevel=1,
                )
        return _status
