PYTHON ?= python3
VENV ?= .venv
# For a GPU: make bench JAX='jax[cuda13]'
JAX ?= jax
# Some of those that `python -m benchmarks --help` lists. Empty means all.
SECTIONS ?=
NEWEST := $(shell sh .ci/newest-python)
# Some folders or files of tests. Empty means all.
TESTS ?=
# What leans on how JAX traces and compiles, or on packages that have moved on with it.
CAN_DIFFER := $(addprefix tests/,_support _tracing dist proposals kernels qmc released \
	filtering/test_score.py filtering/test_transformations.py forms/test_compartments.py \
	inference/test_pmmh.py studies/test_replicate.py)
# Neighbouring tests go to one worker, where they share compiled functions.
PARALLEL := -n auto --maxprocesses 4 --dist worksteal
MARKS ?= not slow
NATIVE := sqmc_jax/kernels/native
CPP := $(wildcard $(NATIVE)/*.h $(NATIVE)/*.cc)
BUILD := $(VENV)/bin/python $(NATIVE)/build.py -Wall -Wextra -Werror
SANITIZERS := -O1 -g1 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all

.PHONY: demo test test-slow test-newest test-sanitized cross-compile lint notebooks bench

demo: $(VENV)/.has-core
	$(VENV)/bin/python -m sqmc_jax

test: $(VENV)/.has-test
	$(VENV)/bin/python -m pytest -q $(PARALLEL) -m '$(MARKS)' $(TESTS)

test-slow: $(VENV)/.has-test
	$(VENV)/bin/python -m pytest -q $(PARALLEL) -m slow $(TESTS)

test-newest:
	$(MAKE) test PYTHON='$(NEWEST)' VENV=.venv-newest TESTS='$(CAN_DIFFER)' \
		MARKS='not slow or on_newest'

# Python is not built with the sanitizer, so its library must be loaded first.
test-sanitized: $(VENV)/.has-test
	$(BUILD) --output build/sanitized.so $(SANITIZERS)
	LD_PRELOAD="$$(c++ -print-file-name=libasan.so) $$(c++ -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 $(VENV)/bin/python -m pytest -q $(PARALLEL) --capture=sys \
		--library build/sanitized.so --ignore-glob '*/test_library.py' \
		--ignore-glob '*/test_schemes.py' tests/kernels

cross-compile: $(VENV)/.has-lint
	$(BUILD) --target aarch64-macos --output build/macos/kernels.dylib
	$(BUILD) --target x86_64-windows --output build/windows/kernels.dll

lint: $(VENV)/.has-lint
	$(VENV)/bin/clang-format --dry-run --Werror $(CPP)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

notebooks: $(VENV)/.has-notebooks
	$(VENV)/bin/jupyter execute --inplace notebooks/*.ipynb

bench: $(VENV)/.has-notebooks .venv-particles/.ready .venv-smcx/.ready .venv-cuthbert/.ready \
		$(if $(NEWEST),.venv-newest/.has-core .venv-pypomp/.ready)
	$(VENV)/bin/python -m benchmarks $(SECTIONS)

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
.venv-newest/.has-core: pyproject.toml
	$(MAKE) PYTHON='$(NEWEST)' VENV=.venv-newest $@
endif

.venv-pypomp/.ready:
	$(NEWEST) -m venv .venv-pypomp
	sh .ci/install .venv-pypomp pypomp -e . '$(JAX)'
	touch $@

# Each peer pins its own NumPy or JAX.
.venv-%/.ready:
	$(PYTHON) -m venv .venv-$*
	sh .ci/install .venv-$* $* $(if $(filter particles,$*),,'$(JAX)')
	touch $@
