PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := $(wildcard deepsphere_tf/_native/kernel/*)

.PHONY: demo test test-slow lint docs floors installs benchmark

demo: $(VENV)/.core
	$(BIN)/deepsphere-tf demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	scripts/check_installed.sh $(BIN)
	$(BIN)/clang-format --dry-run --Werror $(KERNEL) benchmarks/peak.cc
	$(BIN)/clang-tidy --quiet $(filter %.cc,$(KERNEL)) -- -std=c++17 -Wall -Wextra

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

# The zoo and the stored models, with every dependency at the lowest version that setup.py allows.
FLOORS := $(VENV)/floors
FLOOR_TESTS ?= tests/models/test_zoo.py tests/test_stored_models.py tests/native/test_substitution.py
floors:
	test -x $(FLOORS)/bin/pip || $(PYTHON) -m venv $(FLOORS)
	$(PYTHON) scripts/floors.py > $(FLOORS)/constraints.txt
	$(FLOORS)/bin/pip install --quiet --no-compile --constraint $(FLOORS)/constraints.txt --editable ".[dev]"
	$(FLOORS)/bin/pytest -n 2 $(FLOOR_TESTS)

# From a wheel and from a git URL, with and without a compiler.
installs: $(VENV)/.dev
	scripts/check_installs.sh $(BIN)

benchmark: $(VENV)/.core
	$(BIN)/python benchmarks/speed.py

$(VENV)/.core: EXTRAS :=
$(VENV)/.dev: EXTRAS := [dev]
$(VENV)/.core $(VENV)/.dev: setup.py $(KERNEL)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".$(EXTRAS)"
	touch $@
