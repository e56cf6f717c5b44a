# `make demo` and `make test` are all the set-up there is. PYTHON=... names the interpreter.
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

PYENV_VERSIONS = $(wildcard $(or $(PYENV_ROOT),$(HOME)/.pyenv)/versions/3.*/bin/python)
PYTHON ?= $(shell for p in python3 python3.12 python3.13 python3.14 $(PYENV_VERSIONS); do \
	$$p -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null \
	&& echo $$p && break; done)

.PHONY: setup demo test test-all lint bench validate docs

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@test -n "$(PYTHON)" || { echo "Found no Python 3.12 or later with venv. Set PYTHON=..."; exit 1; }
	test -x .venv/bin/python || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet -c constraints.txt -e '.[standalone,demos,dev]'
	touch $@

demo: setup
	.venv/bin/python demos/hertz.py

# The tests that start several ranks need the cores to themselves, so they follow the others.
test: CASES := --quick
test test-all: setup
	.venv/bin/python -m pytest $(CASES) -m "not mpiexec" -n auto --maxprocesses 8 --dist worksteal
	.venv/bin/python -m pytest $(CASES) -m mpiexec

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

bench: setup
	.venv/bin/python benchmarks/run.py $(ARGS)

validate: setup
	.venv/bin/python validation/run.py $(ARGS)

DEMOS := $(filter-out demos/_%,$(wildcard demos/*.py))

docs: $(DEMOS:demos/%.py=docs/_results/%/done)
	.venv/bin/python -m sphinx --fail-on-warning --quiet docs docs/_build

docs/_results/%/done: demos/%.py demos/_unfitted.py | setup
	.venv/bin/python $< --output $(@D)
	touch $@
