PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: run test lint paper benchmark

run: $(READY)  ## The paper's TUCKER and PAKRON curves, in a new folder under outputs/
	$(BIN)/bdris evaluate

test: lint  ## Every check that CI runs
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

paper: $(READY)  ## Every figure of the paper
	$(BIN)/bdris paper

benchmark: $(READY)  ## Speed against the plain NumPy baseline
	$(BIN)/python -m benchmarks.speed

$(READY): requirements.lock pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements.lock
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@
