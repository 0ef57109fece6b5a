PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint mutants

demo: .venv/.installed
	$(BIN)/fieldbus demo -p examples/plant.toml

test: .venv/.installed-dev
	$(BIN)/python -m pytest -q -n 4

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One group only, on four cores: make mutants MUTANTS="scaling --workers 4"
mutants: .venv/.installed-mutants
	$(BIN)/python -m bench.mutants $(MUTANTS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[all]"
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.installed

.venv/.installed-mutants: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[mutants]"
	touch $@ .venv/.installed .venv/.installed-dev
