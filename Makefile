# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --dist worksteal

.PHONY: demo test test-slow test-long test-all lint docs benchmarks notebooks study search installs

demo: $(VENV)/.demo
	$(BIN)/python -m tutorials.demo $(DATA)

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not long"

test-long: $(VENV)/.dev
	$(PYTEST) -m long

test-all: test test-slow test-long

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -W --keep-going -q docs build/docs

benchmarks: $(VENV)/.tutorials $(VENV)/.peers
	$(BIN)/python -m benchmarks $(NAME) $(if $(THREADS),--threads $(THREADS))

notebooks: $(VENV)/.tutorials
	$(BIN)/python -m tutorials.execute $(NAME)

study: $(VENV)/.tutorials
	$(BIN)/python -m tutorials.study $(NAME) $(if $(DATA),--data $(DATA))

search: $(VENV)/.dev
	$(BIN)/python -m tests.search $(CASES)

installs: $(VENV)/.dev
	PYTHON=$(abspath $(BIN)/python) tests/installs.sh

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo $(VENV)/.tutorials $(VENV)/.peers $(VENV)/.dev: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt torch
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[$(subst .,,$(@F))]"
	touch $@
