PYTHON ?= python3
BIN := .venv/bin
# Python compiles a module when it is first imported, and most of those installed never are.
INSTALL := $(BIN)/pip install -q --no-compile -c requirements.txt
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-versions lint docs notebooks gpu

# On a busy machine, several threads would be far slower than one.
demo: .venv/.demo
	OMP_NUM_THREADS=1 $(BIN)/mfbo demo

test: .venv/.dev
	$(BIN)/pytest -n 2 -q -m "not slow"

# The manual's code, long studies and samplers, the suites on the simulated device, and real signals sent to real workers.
test-slow: .venv/.dev
	$(BIN)/pytest -n 2 -q -m slow --dist worksteal

# A short suite on the lowest versions that are allowed, and on the newest. It needs micromamba.
test-versions:
	.ci/versions lowest
	.ci/versions newest
	.ci/versions newest-torch

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site, in build/site. Any warning is an error, and so is any broken link.
docs: .venv/.docs
	$(BIN)/sphinx-build -q -W --keep-going -c docs/site -d build/doctrees . build/site
	cp build/site/README.html build/site/index.html

# Runs the notebooks, also with one thread each, and stores their outputs.
notebooks: .venv/.dev
	ls notebooks/*.ipynb | OMP_NUM_THREADS=1 PATH="$(CURDIR)/$(BIN):$$PATH" xargs -P 2 -n 1 python notebooks/run.py

# Checks CUDA against the CPU and times both. It installs nothing, since a machine with a GPU often has no network.
gpu:
	PYTHONPATH=. $(if $(wildcard $(BIN)/python),$(BIN)/python,$(PYTHON)) -m benchmarks.gpu

.venv/.torch: requirements.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	touch $@

.venv/.demo: .venv/.torch pyproject.toml
	$(INSTALL) -e ".[plot]"
	touch $@

.venv/.docs: .venv/.torch pyproject.toml
	$(INSTALL) -e ".[docs]"
	touch $@

.venv/.dev: .venv/.torch pyproject.toml
	$(INSTALL) -e ".[dev]"
	touch $@
