PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
PYTEST_FLAGS ?= -n 2 --dist loadfile

.PHONY: demo test test-oldest lint docs

demo: $(VENV)/.installed
	$(BIN)/torchss demo

test: $(VENV)/.dev
	$(BIN)/pytest $(PYTEST_FLAGS)

# Old releases call what their own newer dependencies have since deprecated. `make test` catches our own such calls.
test-oldest: $(OLDEST)/.dev
	$(OLDEST)/bin/pytest -W ignore::DeprecationWarning -W ignore::FutureWarning $(PYTEST_FLAGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# A small CPU build of torch is used if pip's configured sources offer this one, and any build otherwise.
# For a particular GPU build, install it into the environment first.
CPU_TORCH ?= torch==2.13.0+cpu

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -c "import torch" 2>/dev/null || $(BIN)/pip install -q "$(CPU_TORCH)" 2>/dev/null || true
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

$(VENV)/.docs: $(VENV)/.installed
	$(BIN)/pip install -q -e ".[docs]"
	touch $@

# The oldest torch is a large download on Linux, so OLDEST_TORCH can name another, such as torch==2.13.0+cpu.
OLDEST_PINS = $(PYTHON) .ci/oldest.py
OLDEST_TORCH ?= $(shell $(OLDEST_PINS) | grep '^torch==')

# DoubleML, which tests compare with, asks for a newer NumPy and Matplotlib than it needs there. So it is installed
# without its requirements, and those that it alone imports are named.
$(OLDEST)/.dev: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST_PINS) > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install -q --no-compile -e . "$(OLDEST_TORCH)" optuna plotly seaborn \
		$$(grep -v -e '^torch==' -e '^doubleml==' $(OLDEST)/pins.txt)
	$(OLDEST)/bin/pip install -q --no-deps $$(grep '^doubleml==' $(OLDEST)/pins.txt)
	touch $@
