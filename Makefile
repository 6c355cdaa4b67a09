PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
REPLICATIONS := hassler_rodrigues_rubia lobato_velasco gil_alana_robinson caporale_gil_alana \
	gil_alana_seasonality

.PHONY: demo test test-slow test-all test-versions lint docs bench replicate atlas selection

demo: $(VENV)/.examples
	$(BIN)/python examples/seasonal_series.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow and not long"

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not long"

test-all: $(VENV)/.dev
	$(PYTEST)

# make test-versions NEWEST_PYTHON=python3.13
test-versions:
	$(PYTHON) tests/versions.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	$(BIN)/python examples/benchmarks/run.py
	$(BIN)/python examples/benchmarks/first_fit.py
	$(BIN)/python examples/benchmarks/many_models.py
	$(BIN)/python examples/benchmarks/fast_paths.py
	$(BIN)/python examples/benchmarks/garch.py
	$(BIN)/python examples/benchmarks/long_series.py
	$(BIN)/python examples/benchmarks/large_grid.py
	JAXFRAC_CACHE=off $(BIN)/python examples/benchmarks/exact.py

atlas: $(VENV)/.examples
	$(BIN)/python examples/atlas/run.py

# make selection JAXFRAC_DATA=folder
selection: $(VENV)/.examples
	set -e; for script in real_series cycles intervals search waiting m3; do \
		$(BIN)/python examples/selection/$$script.py; done

# make replicate JAXFRAC_DATA=folder; without the data, only the simulated tables are run.
replicate: $(VENV)/.examples
	set -e; for script in $(REPLICATIONS); do $(BIN)/python examples/replication/$$script.py; done

# The stamp names the extra that has been installed.
$(VENV)/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
