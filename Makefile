PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard ecstore/coding/kernel/*.[ch] ecstore/format/*.c)
INSTALL ?= $(BIN)/python -m pip install --quiet
PYTEST := $(BIN)/pytest -n 4 --dist loadscope --no-loadscope-reorder

export AWS_EC2_METADATA_DISABLED := true
# The extras are large, so their modules are compiled as they are first imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest test-lowest-quick lint bench soak

demo: $(VENV)/.core
	$(BIN)/ecstore demo

test: $(VENV)/.test
	$(PYTEST) $(ARGS)

# The floors in pyproject.toml have wheels for Python 3.11 only, so PYTHON must be that. They are
# installed in a folder of their own, which is put ahead of the environment's newer versions.
LOWEST := $(abspath $(VENV))/lowest
LOWEST_PYTEST := PYTHONPATH=$(LOWEST) PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 \
	$(BIN)/python -m pytest -p timeout
# Between them, these use every core dependency.
QUICK_TESTS := $(addprefix tests/,packaging/lowest.py format/test_records.py cli/test_output.py \
	cli/test_process.py::test_a_terminal_gets_a_progress_bar \
	fs/test_processes.py::test_one_instance_serves_any_loop_and_blocking_calls \
	coding/test_certify.py::test_an_overstated_tolerance_is_refused \
	golden/test_pools.py::test_kept_versions_can_be_restored nodes/test_contract.py::TestRclone)
CORE_TESTS := $(addprefix tests/,packaging/lowest.py format golden store/test_codes.py \
	store/read/test_reading.py cli/test_health.py cli/test_output.py cli/test_process.py \
	cli/test_transfer.py coding/test_certify.py coding/test_scheme.py \
	coding/kernel/test_program.py fs/test_abstract.py fs/test_files.py fs/test_filesystem.py \
	mount/test_session.py hostile/test_leaks.py maintenance/test_dask.py \
	nodes/test_contract.py nodes/remote/test_node.py nodes/s3/test_node.py)

# TestOtherFolders stands on fsspec's local filesystem, whose `mv` was no rename at the floor.
test-lowest: $(VENV)/.lowest
	$(LOWEST_PYTEST) -k 'not (abstract and s3) and not TestOtherFolders' $(CORE_TESTS) $(ARGS)

test-lowest-quick: $(VENV)/.lowest
	$(LOWEST_PYTEST) $(QUICK_TESTS) $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m tests.benchmarks $(ARGS)

soak: $(VENV)/.test
	$(PYTEST) --thorough
	$(BIN)/python -m tests.simulator --seeds 0:10000
	$(BIN)/python -m tests.end_to_end.kills 200
	$(BIN)/python -m tests.end_to_end.full_size

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.test: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) --no-compile --editable '.[test]'
	touch $@ $(VENV)/.core

$(VENV)/.bench: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) --editable '.[bench]'
	touch $@ $(VENV)/.core

$(VENV)/.lint: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) --no-compile --editable '.[test,lint]'
	touch $@ $(VENV)/.test $(VENV)/.core

# pandas 3 refuses the oldest numpy and fsspec.
$(VENV)/.lowest: pyproject.toml | $(VENV)/.test
	rm -rf $(LOWEST)
	$(INSTALL) --no-compile --target $(LOWEST) $$($(BIN)/python tests/packaging/floors.py) 'pandas<3'
	touch $@
