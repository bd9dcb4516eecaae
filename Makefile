# Each target sets up what it needs in .venv. Python 3.11 or newer is all that it takes.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint docs wheel figures bench

demo: .venv/with-base
	$(BIN)/nsa-ode compare --problem breast-cancer --out results

test: .venv/with-test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/with-dev
	$(BIN)/mkdocs build --strict --quiet

# The built wheel runs the main job from outside the checkout.
wheel: .venv/with-dev
	rm -rf dist && $(BIN)/python -m build --wheel
	away=$$(mktemp -d) && $(INSTALL) --no-deps --target "$$away" dist/*.whl && cd "$$away" \
	  && test -f nsa_ode/py.typed && test -f discretizations/py.typed \
	  && "$(CURDIR)/$(BIN)/python" -c "import nsa_ode, os; assert nsa_ode.__file__.startswith(os.getcwd())" \
	  && "$(CURDIR)/$(BIN)/python" -m nsa_ode compare && cd / && rm -rf "$$away"

figures: .venv/with-base
	for script in $(filter-out figures/common.py,$(wildcard figures/*.py)); do echo $$script; $(BIN)/python $$script || exit 1; done

# Bytecode first, as an installed package has it.
bench: .venv/with-bench
	$(BIN)/python -m compileall -q nsa_ode discretizations
	$(BIN)/python benchmarks/solves.py
	$(BIN)/python benchmarks/studies.py
	$(BIN)/python benchmarks/work_precision.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-base: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/with-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@ .venv/with-base $(if $(filter dev,$*),.venv/with-test)
