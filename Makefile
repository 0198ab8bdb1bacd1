# Each target makes a virtual environment if there is none.
PYTHON ?= python3
VENV ?= .venv
# Further arguments for the installer, such as 'pymc<6', and for pytest.
PIP_ARGS ?=
PYTEST_ARGS ?= -n auto --maxprocesses 4 --dist worksteal
BIN := $(VENV)/bin
# uv installs in seconds. It does not read pip's settings: for those, give INSTALL='.venv/bin/pip install'.
UV ?= $(BIN)/uv
INSTALL ?= $(UV) pip install --python $(BIN)/python
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# The installer writes no bytecode, so imports have to keep theirs.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint bench docs guides notebooks

demo: $(VENV)/.has-core
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-test
	$(ONE_THREAD) $(BIN)/python -m pytest -m 'not slow' --compile none $(PYTEST_ARGS)

test-all: $(VENV)/.has-test
	$(ONE_THREAD) $(BIN)/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.has-bench
	$(ONE_THREAD) $(BIN)/python -m benchmarks $(ROWS)

docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir build/doctrees . build/docs

guides: $(VENV)/.has-examples
	MPLBACKEND=agg $(BIN)/python docs/render.py

# A warning names the file that gave it, and the saved outputs should hold no folder of yours.
notebooks: $(VENV)/.has-test
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace examples/*.ipynb
	perl -pi -e 's,/[^ "]*/(site-packages|ipykernel_\d+)/,,g' examples/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

# With PyTensor named first, uv takes its newest release, and not an older one that allows a newer numba.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python $(filter $(BIN)/uv,$(UV))
	$(INSTALL) --quiet pytensor --editable '.$(if $(filter core,$*),,[$*])' $(PIP_ARGS)
	touch $@
