PYTHON ?= python3
BIN := .venv/bin
PLUG_IN := examples/acme-supply

.PHONY: demo test test-windows test-windows-quick lint docs mutants

demo: .venv/.installed
	$(BIN)/fieldbus demo -p examples/plant.toml

# Most tests wait for a simulated device, so there are more workers than cores.
test: .venv/.installed-plug-in
	$(BIN)/python -m pytest -q -n 4 tests $(PLUG_IN)/tests

# Windows' own Python, under Wine. One folder only: make test-windows TESTS=tests/gsd
# Threads and sockets are slow there, so a test gets more time. One that hangs shows its stack and fails alone.
test-windows: TESTS ?= tests $(PLUG_IN)/tests
test-windows: build/windows/installed
	tests/wine/python -m pytest -q -n 4 -o timeout=600 -o faulthandler_timeout=590 $(TESTS)

test-windows-quick: build/windows/installed
	tests/wine/python -m pytest -q -n 2 @tests/wine/quick.txt

build/windows/installed: pyproject.toml $(PLUG_IN)/pyproject.toml $(addprefix tests/wine/,build left-out.txt sitecustomize.py peer/__main__.py)
	tests/wine/build
	touch $@

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy $(PLUG_IN)/acme_supply
	$(BIN)/lint-imports

# The manual as a site: open build/docs/index.html. Any warning, such as a broken link, fails the build.
docs: .venv/.installed-docs
	rm -rf build/docs build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees docs build/docs

# One group only, on four cores: make mutants MUTANTS="scaling --workers 4"
mutants: .venv/.installed-mutants
	$(BIN)/python -m bench.mutants $(MUTANTS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[all]"
	touch $@

.venv/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ .venv/.installed

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.installed .venv/.installed-docs

.venv/.installed-plug-in: $(PLUG_IN)/pyproject.toml .venv/.installed-dev
	$(BIN)/python -m pip install --quiet --no-deps --editable $(PLUG_IN)
	touch $@

.venv/.installed-mutants: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[mutants]"
	touch $@ .venv/.installed .venv/.installed-dev
