PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n 4

.PHONY: demo test test-all lint docs bench

demo: .venv/product
	$(BIN)/bls run quickstart

# Each file stays in one process, so that its fixtures are made once.
test: .venv/tools
	$(PYTEST) --dist loadfile -m "not slow"

test-all: test
	$(PYTEST) --dist loadgroup -m slow

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/tools
	$(BIN)/mkdocs build --strict

bench: .venv/product
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	$(BIN)/python benchmarks/speed.py

.venv/product: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "blscore needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/tools: .venv/product
	@# s3fs pins botocore. Unless the matching boto3 comes next, pip searches for it for minutes.
	$(BIN)/python -m pip install --quiet s3fs
	$(BIN)/python -m pip install --quiet "boto3==$$($(BIN)/python -c 'import botocore; print(botocore.__version__)')"
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
