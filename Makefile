# Each target builds its own virtual environment. Choose the interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
# `make test TEST_VENV=.venv-old REQUIRE="jax==0.10.*"` tests under another JAX, in an environment of its own.
TEST_VENV ?= .venv-test
REQUIRE ?=

# `make test-all TESTS=tests/engine` runs all the tests in some files or folders.
TESTS ?=
PYTEST = $(TEST_VENV)/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: figures sweep all-figures test test-all lint docs benchmark clean

figures: .venv/ready
	.venv/bin/dcips figures --out figures

sweep: .venv/ready
	.venv/bin/dcips sweep --plot mse.png

all-figures: $(TEST_VENV)/ready
	$(TEST_VENV)/bin/dcips figures --all --out figures

test: $(TEST_VENV)/ready
	$(PYTEST) -m "not slow" $(TESTS)

test-all: $(TEST_VENV)/ready
	$(PYTEST) $(TESTS)

lint: $(TEST_VENV)/ready
	$(TEST_VENV)/bin/ruff check .
	$(TEST_VENV)/bin/ruff format --check .
	$(TEST_VENV)/bin/mypy
	$(TEST_VENV)/bin/lint-imports --no-cache

# The site starts at docs/_build/index.html. Any warning fails the build.
docs: $(TEST_VENV)/ready
	$(TEST_VENV)/bin/sphinx-build -W --quiet --fresh-env --conf-dir docs . docs/_build

benchmark: .venv-benchmark/ready
	.venv-benchmark/bin/python experiments/benchmark.py

clean:
	rm -rf .venv .venv-* docs/_build

$(TEST_VENV)/ready: EXTRAS = [test,lint,docs]
.venv-benchmark/ready: EXTRAS = [benchmark,datasets]

%/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --editable ".$(EXTRAS)" $(if $(REQUIRE),"$(REQUIRE)")
	touch $@
