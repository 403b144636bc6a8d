"""Run the named sections, or all of them."""

import argparse
import os
import platform

import jax

from benchmarks import (
    accuracy,
    algorithms,
    costs,
    fitting,
    guard,
    panels,
    parts,
    pmmh,
    published,
    quantiles,
    speed,
    twisting,
    variance,
)

SECTIONS = {
    function.__name__: function
    for function in (
        speed.speed,
        costs.analysis,
        costs.first_call,
        costs.gradient,
        costs.smoothing,
        speed.scaling,
        parts.parts,
        variance.variance,
        quantiles.quantiles,
        published.published,
        published.policies,
        published.substeps,
        twisting.twisting,
        guard.guard,
        fitting.fit_school,
        fitting.fit_dhaka,
        fitting.fit_london,
        fitting.cores,
        panels.panel_fit,
        panels.panel_towns,
        speed.devices,
        accuracy.accuracy,
        pmmh.posterior,
        pmmh.pmmh,
        algorithms.smc2,
        algorithms.rao_blackwell,
    )
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
chosen = parser.parse_args().sections or list(SECTIONS)
if unknown := set(chosen) - set(SECTIONS):
    parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # several workers share a GPU
jax.config.update("jax_num_cpu_devices", 2)
print(f"{os.cpu_count()} cores, {platform.machine()}, {jax.devices()[0].device_kind}")
for name in chosen:
    SECTIONS[name]()
