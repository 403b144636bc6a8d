PYTHON ?= python3
VENV ?= .venv
JAX ?= jax
GPU_JAX ?= jax[cuda12]
# Some of those that `python -m benchmarks --help` lists. Empty means all.
SECTIONS ?=
NEWEST := $(shell sh .ci/newest-python)
# Some folders or files of tests. Empty means all.
TESTS ?=
# What leans on how JAX traces and compiles, or on packages that have moved on with it.
CAN_DIFFER := $(addprefix tests/,_support _tracing dist proposals kernels qmc released \
	filtering/test_score.py filtering/test_transformations.py forms/test_compartments.py \
	inference/test_pmmh.py studies/test_replicate.py)
# The filters and the laws against exact answers.
EXACT := $(addprefix tests/,dist/test_quantiles.py dist/test_multinomial.py \
	filtering/test_accelerators.py filtering/test_filters.py forms/test_compartments.py \
	forms/test_process.py)
# Neighbouring tests go to one worker, where they share compiled functions.
PARALLEL := -n auto --maxprocesses 4 --dist worksteal
MARKS ?= not slow
NATIVE := sqmc_jax/kernels/native
CPP := $(wildcard $(NATIVE)/*.h $(NATIVE)/*.cc)
BUILD := $(VENV)/bin/python $(NATIVE)/build.py -Wall -Wextra -Werror
SANITIZERS := -O1 -g1 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
# uv installs no bytecode, so without this each process would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-newest test-plain test-sanitized cross-compile lint docs notebooks \
	bench check-install gpu-check gpu test-gpu bench-gpu

demo: $(VENV)/.has-core
	$(VENV)/bin/python -m sqmc_jax

test: $(VENV)/.has-test
	$(VENV)/bin/python -m pytest -q $(PARALLEL) -m '$(MARKS)' $(TESTS)

test-slow: $(VENV)/.has-test
	$(VENV)/bin/python -m pytest -q $(PARALLEL) -m slow $(TESTS)

test-newest:
	$(MAKE) test PYTHON='$(NEWEST)' VENV=.venv-newest TESTS='$(CAN_DIFFER)' \
		MARKS='not slow or on_newest'

test-plain:
	SQMC_JAX_NATIVE=0 $(MAKE) test TESTS='$(EXACT)'

# Python is not built with the sanitizer, so its library must be loaded first.
# It watches every allocation of Python's and XLA's too, so it keeps little of each.
test-sanitized: build/sanitized.so
	LD_PRELOAD="$$(c++ -print-file-name=libasan.so) $$(c++ -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0:malloc_context_size=0:quarantine_size_mb=8 \
		$(VENV)/bin/python -m pytest -q $(PARALLEL) --capture=sys \
		--library build/sanitized.so --ignore-glob '*/test_library.py' \
		--ignore-glob '*/test_schemes.py' tests/kernels

build/sanitized.so: $(CPP) | $(VENV)/.has-test
	$(BUILD) --output $@ $(SANITIZERS)

check-install:
	bash .ci/check-install

cross-compile: $(VENV)/.has-lint
	$(BUILD) --target aarch64-macos --output build/macos/kernels.dylib
	$(BUILD) --target x86_64-windows --output build/windows/kernels.dll

lint: $(VENV)/.has-lint
	$(VENV)/bin/clang-format --dry-run --Werror $(CPP)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(VENV)/bin/mkdocs build

notebooks: $(VENV)/.has-notebooks
	$(VENV)/bin/jupyter execute --inplace notebooks/*.ipynb

bench: $(VENV)/.has-notebooks .venv-particles/.ready .venv-smcx/.ready .venv-cuthbert/.ready \
		$(if $(NEWEST),.venv-newest/.has-plots .venv-pypomp/.ready)
	$(VENV)/bin/python -m benchmarks $(SECTIONS)

gpu-check: .venv-cuda/.ready
	JAX_PLATFORMS=cpu SQMC_JAX_NATIVE=0 .venv-cuda/bin/python -m benchmarks.gpu.check

gpu:
	@nvidia-smi -L 2>/dev/null | grep GPU || \
		{ echo "There is no NVIDIA GPU here. make gpu-check needs none."; exit 1; }
	$(MAKE) PYTHON='$(or $(NEWEST),$(PYTHON))' VENV=.venv-gpu JAX='$(GPU_JAX)' .venv-gpu/.has-test

# With the platforms named, JAX fails where it would have fallen back on the CPU.
test-gpu: gpu
	JAX_PLATFORMS=cuda,cpu .venv-gpu/bin/python -m pytest -q -m 'not slow' \
		--ignore-glob '*/test_library.py' tests/kernels $(EXACT)

bench-gpu: gpu
	$(if $(NEWEST),sh .ci/install .venv-gpu pypomp)
	JAX_PLATFORMS=cuda,cpu .venv-gpu/bin/python -m benchmarks.gpu.times

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

# Installing compiles the kernels, if their sources have changed.
$(VENV)/.has-core: pyproject.toml $(CPP) | $(VENV)/bin/python
	sh .ci/install $(VENV) -e . '$(JAX)'
	touch $@

$(VENV)/.has-%: $(VENV)/.has-core
	sh .ci/install $(VENV) -e '.[$*]'
	touch $@

ifneq ($(VENV),.venv-newest)
.venv-newest/.has-plots: pyproject.toml
	$(MAKE) PYTHON='$(NEWEST)' VENV=.venv-newest $@
endif

.venv-pypomp/.ready:
	$(NEWEST) -m venv .venv-pypomp
	sh .ci/install .venv-pypomp pypomp -e . '$(JAX)'
	touch $@

# XLA's compiler for a GPU, without the libraries that a run would take. The plugin serves only
# the JAX of its own version, which may not be the newest.
.venv-cuda/.ready:
	$(NEWEST) -m venv .venv-cuda
	sh .ci/install .venv-cuda jax-cuda12-plugin nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
	version=$$(.venv-cuda/bin/python -c \
		'from importlib.metadata import version; print(version("jax-cuda12-plugin"))') && \
		SQMC_JAX_NATIVE=0 sh .ci/install .venv-cuda -e . jax==$$version jaxlib==$$version
	touch $@

# Each peer pins its own NumPy or JAX.
.venv-%/.ready:
	$(PYTHON) -m venv .venv-$*
	sh .ci/install .venv-$* $* $(if $(filter particles,$*),,'$(JAX)')
	touch $@
