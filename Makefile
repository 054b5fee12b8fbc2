PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-long wheel paper benchmark

demo: .venv/installed
	$(BIN)/python -m experiments.demo

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 -m "not long"

test-long: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 -m long

wheel: .venv/installed
	bash .ci/check-wheel

paper: .venv/installed
	$(BIN)/python -m experiments.paper

# The peers pin older versions of shared dependencies, so they get their own environment.
benchmark:
	$(PYTHON) -m venv .venv/peers
	.venv/peers/bin/pip install -q -c constraints.txt -e ".[benchmark]"
	.venv/peers/bin/python -m experiments.benchmark

.venv/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@
