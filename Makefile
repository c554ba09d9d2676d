PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/core
	$(BIN)/jaxseir demo

test: .venv/dev
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

bench: .venv/dev
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "jaxseir needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv, which takes a minute or two"
	$(BIN)/pip install -q -e .
	@touch $@

.venv/dev: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv, which takes a minute or two"
	$(BIN)/pip install -q --only-binary heyoka -e ".[dev]"
	@touch $@ .venv/core
