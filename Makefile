PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest

.PHONY: install demo compiled test lint lowest

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/emgd demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mkdocs build --quiet --strict

# Tests start hundreds of processes. Where Python may not write bytecode, each would compile the sources anew.
compiled: install
	$(BIN)/python -m compileall -q daemon drivers dsp tests/support
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --collect-only -qqq > /dev/null
	$(BIN)/emgd compile

# Tests mostly wait for real time, so six run at once. The tests of a file share their fixtures, and a worker.
test: install
	$(MAKE) --jobs 2 lint compiled
	$(BIN)/pytest -q --numprocesses 6 --dist loadfile --no-loadscope-reorder

# Installs the oldest versions that pyproject.toml allows, reads each format, and decomposes a record.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies/,/^peers/p' pyproject.toml | grep -oE '[A-Za-z0-9_-]+>=[0-9.]+' | sed 's/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --disable-pip-version-check --constraint $(LOWEST)/pins.txt ".[dask,sound,vendors]" edfio hypothesis pytest pytest-timeout
	$(LOWEST)/bin/pytest -q -p no:cacheprovider -W ignore tests/drivers/files
	$(LOWEST)/bin/emgd info 2>&1 | grep "Missing argument"
	$(LOWEST)/bin/emgd simulate $(LOWEST)/muscle --duration 10
	$(LOWEST)/bin/emgd decompose $(LOWEST)/muscle.hea --out $(LOWEST)/results
