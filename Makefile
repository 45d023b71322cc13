# Each target sets up .venv by itself.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo web test test-all lint bench peers gpu-check

demo: .venv/installed
	$(BIN)/python scripts/restore.py demo -o demo --overwrite

# With the readers of phones', scanners' and microscopes' files, since the page cannot install them.
web: .venv/installed-web,heic,medical,mrc,mri
	$(BIN)/python scripts/restore.py web

# One process for each core, with one thread each: the tests' images are too small to share out.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal

# conftest.py says which tests are in the quick tier.
test: .venv/installed-dev
	$(PYTEST) -m quick

test-all: test
	$(PYTEST) -m "not quick"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# DEVICE=cpu rehearses it. RUN=python uses an environment that is there already, and installs nothing.
DEVICE ?= cuda
RUN ?= $(BIN)/python

gpu-check: $(if $(filter $(BIN)/python,$(RUN)),.venv/installed-dev)
	$(RUN) -m lab.gpu_check --device $(DEVICE) -o results/gpu-check.md

.PHONY: docs pictures

docs: .venv/installed-docs
	$(BIN)/python -m mkdocs build --strict
	@echo "Open site/index.html"

pictures: .venv/installed
	for example in $(filter-out examples/common.py,$(wildcard examples/*.py)); do \
		$(BIN)/python $$example docs/pictures/gallery || exit 1; \
	done

peers: .venv/installed-bench

bench: peers
	$(BIN)/python scripts/benchmark.py quality
	$(BIN)/python scripts/benchmark.py speed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@ .venv/installed
