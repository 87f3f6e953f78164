PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard ecstore/coding/kernel/*.[ch])

export AWS_EC2_METADATA_DISABLED := true
# The extras are large, so their modules are compiled as they are first imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench soak

demo: $(VENV)/.core
	$(BIN)/ecstore demo

test: $(VENV)/.test
	$(BIN)/pytest -n 3 --dist loadfile

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m tests.benchmarks $(ARGS)

soak: $(VENV)/.test
	$(BIN)/python -m tests.simulator --seeds 0:10000
	$(BIN)/python -m tests.end_to_end.kills 200
	$(BIN)/python -m tests.end_to_end.full_size

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[test]'
	touch $@ $(VENV)/.core

$(VENV)/.bench: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	touch $@ $(VENV)/.core

$(VENV)/.lint: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[test,lint]'
	touch $@ $(VENV)/.test $(VENV)/.core
