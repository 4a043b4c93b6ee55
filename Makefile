PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint docs pictures reproduce bench bench-gpu

demo: $(VENV)/.examples
	$(BIN)/tsb-train --config images

test: lint docs
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup --quiet

lint: $(VENV)/.examples $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.examples $(VENV)/.dev
	$(BIN)/mkdocs build

pictures: $(VENV)/.examples
	$(BIN)/python docs/_pictures.py

reproduce: $(VENV)/.examples
	set -e; for script in benchmarks/reproduce_*.py; do $(BIN)/python $$script; done

bench: $(VENV)/.examples $(VENV)/.bench
	$(BIN)/python benchmarks/run.py $(SCRIPTS)

# With a card, Triton came with torch. The dry form takes it from the dev extra.
bench-gpu: $(VENV)/.examples $(if $(DRY),$(VENV)/.dev)
	$(BIN)/python benchmarks/gpu.py $(if $(DRY),--dry)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp per extra. torch goes first, so that nothing else chooses its version.
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing torchsparse_bayes[$*] in $(VENV) ..."
	$(INSTALL) torch
	$(INSTALL) --editable ".[$*]"
	touch $@
