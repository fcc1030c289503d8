PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
MARKS ?= not slow

.PHONY: run test test-all pytest lint docs floors paper benchmark

run: $(READY)  ## The paper's TUCKER and PAKRON curves, in a new folder under outputs/
	$(BIN)/bdris evaluate

test: $(READY)  ## Every check that CI runs, side by side
	$(MAKE) --no-print-directory --jobs 2 lint pytest docs

test-all: $(READY)  ## Those, and the slow tests too. Run it before a release
	$(MAKE) --no-print-directory test MARKS=

pytest: $(READY)
	$(BIN)/python -m compileall -q bdris_torch  # once, for the many processes that the tests start
	$(BIN)/pytest -q -n 2 --dist worksteal -m "$(MARKS)"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: $(READY)  ## The manual, in site/. A broken link, equation or docstring stops the build
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

floors: .venv-floors/.installed  ## The tests, with the oldest dependencies allowed. Not in CI: it downloads 5 GB
	.venv-floors/bin/pytest -q -n 2 --dist worksteal

paper: $(READY)  ## Our own simulations of the experiments that the paper describes
	$(BIN)/bdris paper

benchmark: $(READY)  ## Speed against the plain NumPy baseline
	$(BIN)/python -m benchmarks.speed

$(READY): requirements.lock pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements.lock
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

.venv-floors/.installed: requirements.floors pyproject.toml
	$(PYTHON) -m venv .venv-floors
	.venv-floors/bin/pip install --quiet --constraint requirements.floors --editable ".[dev]"
	touch $@
