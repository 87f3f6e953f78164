PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard ecstore/coding/kernel/*.[ch])

export AWS_EC2_METADATA_DISABLED := true
# The extras are large, so their modules are compiled as they are first imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest lint bench soak

demo: $(VENV)/.core
	$(BIN)/ecstore demo

test: $(VENV)/.test
	$(BIN)/pytest -n 3 --dist loadfile $(ARGS)

# The floors in pyproject.toml have wheels for Python 3.11 only, so PYTHON must be that.
LOWEST := $(VENV)/lowest
CORE_TESTS := $(addprefix tests/,format golden store/test_codes.py store/test_reading.py \
	cli/test_output.py cli/test_transfer.py coding/test_certify.py coding/test_scheme.py \
	coding/kernel/test_program.py fs/test_abstract.py fs/test_files.py fs/test_filesystem.py \
	hostile/test_leaks.py)

test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --editable '.[testing]' \
		$$($(PYTHON) tests/packaging/floors.py) hypothesis pandas psutil pyeclib \
		pytest-timeout pytest-xdist
	$(LOWEST)/bin/pytest -n 3 --dist loadfile -k 'not (abstract and s3)' $(CORE_TESTS)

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
