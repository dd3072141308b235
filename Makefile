PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test gpu lint docs bench package newest

demo: $(VENV)/.demo
	$(BIN)/hrk-torch demo

test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -rfEs

# Checks the contract with BoTorch on a GPU, and times fits there.
DEVICE ?= cuda
gpu: $(VENV)/.dev $(VENV)/.bench
	$(BIN)/pytest --device $(DEVICE) tests/models/test_contract.py tests/acquisition/test_contract.py
	$(BIN)/python -m benchmarks --device $(DEVICE) batches

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	DENO_NO_UPDATE_CHECK=1 $(BIN)/deno lint --quiet
	DENO_NO_UPDATE_CHECK=1 $(BIN)/deno fmt --check --quiet

# Builds the site, and runs the tutorials and every code block of the manual.
docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 -m manual

# ARGS picks benchmarks and passes options: make bench ARGS="fit_time --threads 2"
bench: $(VENV)/.bench $(if $(findstring --quick,$(ARGS)),,.venv-dgpsi/.dgpsi)
	$(BIN)/python -m benchmarks $(if $(findstring --quick,$(ARGS)),,--deep-gp .venv-dgpsi/bin/python) $(ARGS)

package:
	PYTHON=$(PYTHON) CONSTRAINTS=constraints.txt bash .ci/package

# The same with the newest versions that the package admits, as a user's own `pip install` gets.
newest:
	PYTHON=$(PYTHON) CONSTRAINTS= bash .ci/package

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs the extra of the same name.
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@

# dgpsi brings numba, which would hold back NumPy for everything else.
.venv-dgpsi/.dgpsi:
	$(PYTHON) -m venv .venv-dgpsi
	.venv-dgpsi/bin/pip install --quiet dgpsi==2.6.0
	touch $@
