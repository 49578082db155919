PYTHON ?= python3
# Passed to pip before anything else. Set it to choose a build, such as one for the CPU alone.
TORCH ?= torch==2.13.0
BIN := .venv/bin
# Each process would otherwise compile torch's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: bench test lint format install

bench: install
	$(BIN)/sdpgym bench --suite quick

test: lint
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: install
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/python docs/generate.py

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@echo "Installing into .venv, which takes a few minutes the first time"
	$(BIN)/pip install --quiet --no-compile $(TORCH)
	$(BIN)/pip install --quiet --no-compile --editable ".[rl,cluster,minari,dev]"
	touch $@
