import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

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


@pytest.fixture
def quick_compiles(monkeypatch):
    """For small runs of large programs: machine code that is slow but soon ready."""
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each program maps some hundred regions of memory, and Linux limits their number."""
    yield
    jax.clear_caches()
