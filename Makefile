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
CAN_DIFFER := $(addprefix tests/,_support _tracing dist proposals qmc released resampling \
	filtering/test_score.py filtering/test_transformations.py forms/test_compartments.py \
	inference/test_pmmh.py studies/test_replicate.py)
# Neighbouring tests go to one worker, where they share compiled functions.
PARALLEL := -n auto --maxprocesses 4 --dist worksteal
MARKS ?= not slow

.PHONY: demo test test-slow test-newest lint notebooks bench

demo: $(VENV)/.has-core
	$(VENV)/bin/python -m sqmc_jax

test: $(VENV)/.has-test
	$(VENV)/bin/python -m pytest -q $(PARALLEL) -m '$(MARKS)' $(TESTS)

test-slow: $(VENV)/.has-test
	$(VENV)/bin/python -m pytest -q $(PARALLEL) -m slow $(TESTS)

test-newest:
	$(MAKE) test PYTHON='$(NEWEST)' VENV=.venv-newest TESTS='$(CAN_DIFFER)' \
		MARKS='not slow or on_newest'

lint: $(VENV)/.has-lint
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

$(VENV)/.has-core: pyproject.toml | $(VENV)/bin/python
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
