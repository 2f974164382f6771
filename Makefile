PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= 2
PYTEST = $(BIN)/python -m pytest -q -n $(WORKERS)

.PHONY: demo test test-slow test-all lint docs examples notebooks benchmark study

demo: $(VENV)/.package
	$(BIN)/jaxpoisson demo

test: $(VENV)/.with-test
	$(PYTEST)

# The tests that mostly compile are quicker with XLA's optimiser off.
test-slow: $(VENV)/.with-test
	$(PYTEST) -m "slow and (accuracy or not compile_bound)"
	XLA_FLAGS=--xla_backend_optimization_level=0 $(PYTEST) -m "slow and compile_bound and not accuracy"

test-all: test test-slow

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/manual

# ARGS names some pages.
examples: $(VENV)/.package
	$(BIN)/python -m docs.examples $(ARGS)

# ARGS=--inplace stores the new outputs.
notebooks: $(VENV)/.with-notebooks
	ls notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P $(WORKERS) \
		$(BIN)/python -m docs.notebooks $(ARGS)

benchmark: $(VENV)/.with-benchmark $(VENV)/.with-test
	$(BIN)/python -m benchmarks $(ARGS)

study: $(VENV)/.package
	$(BIN)/python -m benchmarks.simulation_study $(ARGS)

$(VENV)/.package: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxpoisson needs Python 3.11 or later: try make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# One of the extras of pyproject.toml.
$(VENV)/.with-%: $(VENV)/.package
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
