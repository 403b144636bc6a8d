import gc
import os
from functools import cache
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jax._src import compiler

from sqmc_jax.kernels import library

os.environ.setdefault("MPLBACKEND", "Agg")
# Most of the suite's time is compilation. Workers, subprocesses and later runs share one cache.
CACHE = {
    "jax_compilation_cache_dir": str(Path(__file__).parent.parent / ".jax-cache"),
    "jax_persistent_cache_min_compile_time_secs": 0,
}
for name, value in CACHE.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)
jax.config.update("jax_num_cpu_devices", 2)
# Tracing makes millions of objects, and a traceback for each operation.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Each worker keeps to its share of the cores, or its idle threads spin on the others'.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, n_workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker[2:]) % n_workers :: n_workers] or cores)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--library", type=Path, help="another build of the native kernels")


def pytest_configure(config):
    library.LIBRARY = (config.getoption("library") or library.LIBRARY).resolve()


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


NEWER_GENERATOR = "xla_cpu_use_fusion_emitters"
_SOONER = {NEWER_GENERATOR: False, "xla_cpu_parallel_codegen_split_count": 1}
# XLA's options for each marker. Unoptimised code takes a third of the time to compile.
WAYS = {
    "as_for_users": {},
    "optimised": _SOONER,
    "unoptimised": _SOONER
    | {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True},
}


@cache
def has_older_generator():
    """It takes a third less time, in the versions of XLA that still have it."""
    try:
        jax.jit(lambda: 0, compiler_options={NEWER_GENERATOR: False})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Compile a test, with its fixtures and subprocesses, in the way that it is marked for."""
    default = "optimised" if item.get_closest_marker("slow") else "unoptimised"
    way = next((mark.name for mark in item.iter_markers() if mark.name in WAYS), default)
    chosen = {k: v for k, v in WAYS[way].items() if k != NEWER_GENERATOR or has_older_generator()}

    def options(*args, usual=compiler.get_compile_options, env_options_overrides=None, **rest):
        return usual(*args, env_options_overrides=chosen | (env_options_overrides or {}), **rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "get_compile_options", options)
        patch.setenv("XLA_FLAGS", " ".join(f"--{k}={str(v).lower()}" for k, v in chosen.items()))
        return (yield)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each program maps some hundred regions of memory, and Linux limits their number."""
    yield
    jax.clear_caches()
