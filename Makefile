PYTHON ?= python3
BIN := .venv/bin
# The checks load the settings, which must not create a data folder for that.
NO_KEY := only-for-the-static-checks-and-no-data
NO_DATA := SECRET_KEY=$(NO_KEY) ENCRYPTION_KEY=$(NO_KEY)
# Where Python is told to write no bytecode, every process would otherwise compile the source again.
COMPILE := $(BIN)/python -m compileall -q billing catalog config subscriptions usage

.PHONY: run test check bench drills pins

run: .venv/run.stamp
	@$(COMPILE)
	@exec $(BIN)/meterbook up --demo $(ARGS)

test: .venv/dev.stamp
	@$(COMPILE)
	$(BIN)/pytest -n auto --dist loadgroup $(ARGS)

check: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(NO_DATA) $(BIN)/mypy
	$(BIN)/lint-imports
	$(NO_DATA) $(BIN)/meterbook makemigrations --check --dry-run

bench: .venv/dev.stamp
	$(BIN)/python -m tests.benchmarks $(ARGS)

drills: .venv/dev.stamp
	$(BIN)/pytest -v -m long $(ARGS)

# Rewrites the pinned versions after a change to pyproject.toml.
pins: $(BIN)/uv
	$(BIN)/uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate \
		--all-extras pyproject.toml -o requirements.txt

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Meterbook needs Python 3.11 or later. Name one with PYTHON=.")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q uv

.venv/run.stamp: pyproject.toml requirements.txt | $(BIN)/uv
	$(BIN)/uv pip install -q --python $(BIN)/python --compile-bytecode -c requirements.txt -e '.[embedded]'
	@touch $@

.venv/dev.stamp: .venv/run.stamp
	$(BIN)/uv pip install -q --python $(BIN)/python --compile-bytecode -c requirements.txt -e '.[embedded,dev]'
	@touch $@
