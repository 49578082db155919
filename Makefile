PYTHON ?= python3
# Passed to pip before the extras. Set it to choose a build, such as one for the CPU alone.
TORCH ?= torch==2.13.0
BIN := .venv/bin
LOWEST ?= build/lowest
# What `make test-lowest` passes to pytest.
TESTS ?= -n auto --maxprocesses 4 --dist worksteal
INSTALL := $(BIN)/pip install --quiet --no-compile
# Each process would otherwise compile torch's source anew.
unexport PYTHONDONTWRITEBYTECODE
# So that the solver compiles while the extras install.
MAKEFLAGS += --jobs=2

.PHONY: bench test test-lowest lint site format install compiled

bench: install compiled
	$(BIN)/sdpgym bench --suite quick

test: lint compiled site
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# numba gets a cache of its own, or each version of it would overwrite the other's.
# Old libraries call what their own, newer dependencies have since deprecated.
test-lowest: $(LOWEST)/installed
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/pytest -W ignore::DeprecationWarning $(TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning, such as one for a broken link, fails it.
site: install
	$(BIN)/mkdocs build

format: install
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/python docs/generate.py
	$(BIN)/python -m sdpgym.cli.listing

install: .venv/installed

# Once, and not in each process that needs it.
compiled: .venv/based
	PYTHONPATH=.:agents $(BIN)/python .ci/compile.py

.venv/based: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@echo "Installing into .venv, which takes a few minutes the first time"
	$(INSTALL) --editable .
	touch $@

.venv/installed: .venv/based
	$(INSTALL) $(TORCH)
	$(INSTALL) --editable ".[rl,cluster,minari,dev]"
	touch $@

$(LOWEST)/installed: pyproject.toml .ci/lowest.py
	test -x $(LOWEST)/bin/pip || $(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --no-compile $(TORCH)
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/pins.txt --editable ".[rl,cluster,minari,dev]"
	touch $@
