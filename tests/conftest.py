import os
from functools import cache
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jax._src import compiler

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
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


QUICKER = "xla_cpu_use_fusion_emitters"
# Where the machine code itself is under test, it is made as it is for users.
AS_FOR_USERS = (
    "dist",
    "qmc",
    "released",
    "resampling",
    "test_filters.py",
    "test_transformations.py",
)


@cache
def has_older_code_generator():
    try:
        jax.jit(lambda: 0, compiler_options={QUICKER: False})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@pytest.fixture(autouse=True, scope="module")
def older_code_generator(request):
    """XLA's older code generator takes a third less time, in the versions that still have it."""

    def options(*args, usual=compiler.get_compile_options, env_options_overrides=None, **rest):
        overrides = {QUICKER: False, **(env_options_overrides or {})}
        return usual(*args, env_options_overrides=overrides, **rest)

    with pytest.MonkeyPatch.context() as patch:
        if has_older_code_generator() and not set(request.path.parts[-2:]) & set(AS_FOR_USERS):
            patch.setattr(compiler, "get_compile_options", options)
        yield


@pytest.fixture
def quick_compiles(monkeypatch):
    """For small runs of large programs: machine code that is slow but soon ready."""
    older = f" --{QUICKER}=false" * has_older_code_generator()
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0" + older)
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each program maps some hundred regions of memory, and Linux limits their number."""
    yield
    jax.clear_caches()
