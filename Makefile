PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint

demo: .venv/installed
	$(BIN)/ppgasp demo

test: .venv/installed-test
	$(BIN)/pytest -n 2 -m "not slow"

# Needs Chromium, and for one test Slurm; see docs/architecture.md.
test-slow: .venv/installed-test
	$(BIN)/pytest -n 2 --dist loadgroup -m slow

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ppgasp needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@$(BIN)/python deploy/install.py
	@touch $@

.venv/installed-test: pyproject.toml constraints.txt | $(BIN)/python
	@$(BIN)/python deploy/install.py test
	@touch $@ .venv/installed
