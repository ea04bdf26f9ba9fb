PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
LONG := long
LOWEST := .venv-lowest
SITE := .venv-site
RESOLVE := $(BIN)/uv pip compile pyproject.toml --quiet --python $(LOWEST)

.PHONY: setup test test-long test-long-cluster test-long-others lint demo demo-sites benchmark table1 faults
.PHONY: setup-lowest check-lowest test-lowest setup-site faults-sites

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
	$(BIN)/python -m pytest -m "$(LONG)" tests/cluster
	$(BIN)/python -m pytest -m "$(LONG)" tests/web

test-long-others: setup
	$(BIN)/python -m pytest -m "$(LONG)" --ignore=tests/cluster --ignore=tests/cli --ignore=tests/web
	$(BIN)/python -m pytest -m "$(LONG)" tests/cli

# A second environment, with the oldest version of each dependency that pyproject.toml allows.
setup-lowest: $(LOWEST)/installed

# uv keeps the versions that it finds in its output file, wherever the oldest ones allow them.
$(LOWEST)/installed: .venv/installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(RESOLVE) --resolution lowest-direct --no-deps --extra aws --output-file $(LOWEST)/oldest.txt
	cp constraints.txt $(LOWEST)/all.txt
	$(RESOLVE) --constraint $(LOWEST)/oldest.txt --extra dev --output-file $(LOWEST)/all.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) --requirement $(LOWEST)/all.txt --editable .
	touch $@

# Two versions of Numba would overwrite each other's compiled code.
check-lowest test-lowest: export NUMBA_CACHE_DIR := $(CURDIR)/$(LOWEST)/compiled

check-lowest: setup-lowest
	$(LOWEST)/bin/python -m pytest tests/lowest.py tests/data/test_formats.py tests/data/test_clouds.py

test-lowest: check-lowest
	$(LOWEST)/bin/python -m pytest -m "not long" --numprocesses=2 --dist=loadfile

# A third, with only what a site installs. The tests of sites that dial out skip without it.
setup-site: $(SITE)/installed

# Editable, so that it never runs stale code, and finds the kernels that other tests compiled.
$(SITE)/installed: .venv/installed workers/pyproject.toml
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(SITE)
	$(BIN)/uv pip install --quiet --python $(SITE) --constraint constraints.txt --editable workers
	touch $@

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

demo: setup
	$(BIN)/python examples/demo.py

demo-sites: setup
	$(BIN)/python examples/demo_sites.py

benchmark: .venv/peers
	$(BIN)/python -m benchmarks $(ARGS)

table1: setup
	$(BIN)/python -m benchmarks.table1 $(ARGS)

faults: setup
	$(BIN)/python -m tests.cluster.faults --faults 200 --seed 0

faults-sites: setup-site
	$(BIN)/python -m tests.cluster.dialled_faults --faults 100 --seed 0
