PYTHON ?= python3
OLDEST_PYTHON ?= 3.11
NEWEST_PYTHON ?= 3.13
VENV := .venv
BIN := $(VENV)/bin

.PHONY: lab test lint docs versions lowest-versions newest-versions

lab: $(VENV)/.lab
	$(BIN)/stochcont-lab notebooks $(FLAGS)

# A notebook's cells, like the browser tests, must share one process.
test: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile $(FLAGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A warning, such as a broken link, fails the build.
docs: $(VENV)/.test
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

# Test on the lowest versions that pyproject.toml allows, and on the newest. uv makes an environment for each.
versions: lowest-versions newest-versions

lowest-versions: INTERPRETER = $(OLDEST_PYTHON)
lowest-versions: RESOLUTION = lowest-direct
newest-versions: INTERPRETER = $(NEWEST_PYTHON)
newest-versions: RESOLUTION = highest
lowest-versions newest-versions: $(VENV)/.uv
	$(BIN)/uv venv --quiet --clear --python $(INTERPRETER) build/$@
	$(BIN)/uv pip install --quiet --python build/$@ --resolution $(RESOLUTION) -e ".[test]"
	build/$@/bin/pytest -n 2 --dist loadfile $(FLAGS)

$(VENV)/.uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.lab: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[figures,networks]"
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[test,lint,docs]"
	touch $@
