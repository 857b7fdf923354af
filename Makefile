PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint test-simglucose

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py

test: $(VENV)/installed
	$(BIN)/pytest -q

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# simglucose pins Gymnasium 0.29, so it has an environment of its own, which also tests the core.
test-simglucose: $(VENV)-simglucose/installed
	$(VENV)-simglucose/bin/python -c "import simglucose"
	$(VENV)-simglucose/bin/pytest -q tests/envs tests/agents

$(VENV)/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

$(VENV)-simglucose/installed: pyproject.toml
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q -e ".[simglucose]" pytest
	touch $@
