PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: setup test test-in-process test-with-servers lint demo benchmark table1 faults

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

# Two halves, side by side. The cluster's tests mind a busy machine most, so they come last.
WITH_SERVERS := tests/cli tests/ray tests/service tests/web tests/cluster

test: setup
	$(MAKE) --jobs=2 --output-sync --keep-going test-in-process test-with-servers

test-in-process: setup
	$(BIN)/python -m pytest $(addprefix --ignore=,$(WITH_SERVERS))

test-with-servers: setup
	$(BIN)/python -m pytest $(WITH_SERVERS)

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
	$(BIN)/python -m tests.cluster.faults --faults 50 --seed 0
