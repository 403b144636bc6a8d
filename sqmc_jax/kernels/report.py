"""`show_config`."""

import platform
from importlib import import_module

import jax

from sqmc_jax._support.devices import workers
from sqmc_jax.kernels.kernel import status


def describe_kernels() -> str:
    """Say which bodies the kernels take on a CPU."""
    sets, reason = status()
    return f"native ({sets[-1]})" if sets else f"plain JAX, as {reason}"


def show_config() -> None:
    """Print the versions, the devices, the cores in use, and which kernels a CPU takes.

    The kernels are either native, with their instruction set, or plain JAX, with the reason.
    Accelerators always take the plain ones.

    Example:
        >>> show_config()  # doctest: +ELLIPSIS
        sqmc_jax ...
        CPU kernels ...
    """
    packages = "sqmc_jax", "jax", "jaxlib", "numpy", "scipy"
    devices, n_workers = jax.devices(), len(workers(None))
    lines = {name: import_module(name).__version__ for name in packages} | {
        "Python": f"{platform.python_version()} on {platform.system()}, {platform.machine()}",
        "devices": f"{len(devices)} x {devices[0].device_kind}",
        "cores in use" if devices[0].platform == "cpu" else "devices in use": n_workers,
        "precision": jax.numpy.result_type(float),
        "CPU kernels": describe_kernels(),
    }
    print(*(f"{name:16}{value}" for name, value in lines.items()), sep="\n")
