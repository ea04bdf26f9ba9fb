PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: setup test test-long test-long-cluster test-long-others lint demo benchmark table1 faults

# The stamp makes a second `make setup` do nothing, so it needs no network.
setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable '.[dev]'
	touch $@

.venv/peers: .venv/installed
	$(INSTALL) --editable '.[bench]'
	$(INSTALL) --no-deps adelie  # It declares NumPy 1, but runs on 2.
	touch $@

# Every test belongs to one of `test` and `test-long`, by the marker `long`.
test: setup
	$(BIN)/python -m pytest -m "not long" --numprocesses=2 --dist=loadfile

# Two halves, side by side, so that no two clusters ever share the cores.
test-long: setup
	$(MAKE) --jobs=2 --output-sync --keep-going test-long-cluster test-long-others

test-long-cluster: setup
	$(BIN)/python -m pytest -m long tests/cluster
	$(BIN)/python -m pytest -m long tests/cli tests/web

test-long-others: setup
	$(BIN)/python -m pytest -m long --ignore=tests/cluster --ignore=tests/cli --ignore=tests/web

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

demo: setup
	$(BIN)/python examples/demo.py

benchmark: .venv/peers
	$(BIN)/python -m benchmarks $(ARGS)

table1: setup
	$(BIN)/python -m benchmarks.table1 $(ARGS)

faults: setup
	$(BIN)/python -m tests.cluster.faults --faults 200 --seed 0
