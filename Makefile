PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs floors benchmark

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

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

# The zoo and the stored models, with every dependency at the lowest version that setup.py allows.
FLOORS := $(VENV)/floors
FLOOR_TESTS ?= tests/models/test_zoo.py tests/test_stored_models.py
floors:
	test -x $(FLOORS)/bin/pip || $(PYTHON) -m venv $(FLOORS)
	$(PYTHON) scripts/floors.py > $(FLOORS)/constraints.txt
	$(FLOORS)/bin/pip install --quiet --no-compile --constraint $(FLOORS)/constraints.txt --editable ".[dev]"
	$(FLOORS)/bin/pytest -n 2 $(FLOOR_TESTS)

benchmark: $(VENV)/.core
	$(BIN)/python benchmarks/speed.py

$(VENV)/.core: EXTRAS :=
$(VENV)/.dev: EXTRAS := [dev]
$(VENV)/.core $(VENV)/.dev: setup.py
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".$(EXTRAS)"
	touch $@
