PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= 2

.PHONY: demo test lint docs examples notebooks benchmark study

demo: $(VENV)/.package
	$(BIN)/jaxpoisson demo

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n $(WORKERS) -m "not accuracy"
	XLA_FLAGS= $(BIN)/python -m pytest -q -n $(WORKERS) -m accuracy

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
	ls notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P $(WORKERS) jupyter execute \
		--NotebookClient.record_timing=False $(ARGS)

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
