# Each target builds its own virtual environment. Choose the interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3

.PHONY: figures all-figures test lint benchmark clean

figures: .venv/ready
	.venv/bin/dcips figures --out figures

all-figures: .venv-test/ready
	.venv-test/bin/dcips figures --all --out figures

test: .venv-test/ready
	.venv-test/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports --no-cache

benchmark: .venv-benchmark/ready
	.venv-benchmark/bin/python experiments/benchmark.py

clean:
	rm -rf .venv .venv-test .venv-benchmark

.venv-test/ready: EXTRAS = [test,lint]
.venv-benchmark/ready: EXTRAS = [benchmark,datasets]

%/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --editable ".$(EXTRAS)"
	touch $@
