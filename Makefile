PYTHON ?= python3
VENV ?= .venv
CHECKS ?= benchmarks/checks
BIN := $(VENV)/bin
# Two jobs at a time already fill two cores, and more threads only get in their way.
PYTEST := POLARS_MAX_THREADS=1 $(BIN)/pytest -q

# These tests call few kernels, so they run while the others compile.
DATA_TESTS := tests/data tests/spec

# Without stored bytecode, every process that a test starts would translate its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo lint kernels test-data test checks docs bench clean

# pip stores no bytecode for an editable install, nor does Python under PYTHONDONTWRITEBYTECODE.
$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q incomeabc
	touch $@

# Most of the libraries' modules are never imported, so their bytecode is left until first use.
$(VENV)/.installed-dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $(VENV)/.installed $@

$(VENV)/.installed-docs: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

install: $(VENV)/.installed

demo: install
	$(BIN)/incomeabc fit configs/deciles.yaml --force
	$(BIN)/incomeabc fit configs/synthetic_silc.yaml --force > /dev/null
	$(BIN)/incomeabc summarize runs/synthetic_silc --layout table2

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

kernels: $(VENV)/.installed-dev
	$(BIN)/incomeabc compile

test-data: $(VENV)/.installed-dev
	$(PYTEST) $(DATA_TESTS)

# The kernels come first, or both of pytest's workers would compile each of them.
test: $(VENV)/.installed-dev
	$(MAKE) --no-print-directory --jobs 2 kernels lint test-data
	$(PYTEST) -n 2 --dist worksteal $(addprefix --ignore=,$(DATA_TESTS))

checks: kernels
	$(PYTEST) -n 2 --dist worksteal $(CHECKS)

# Any warning fails, such as a broken link or a page that no index lists.
docs: $(VENV)/.installed-docs
	rm -rf site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs site

# pyABC is a peer to measure against, and psutil a gauge. The package needs neither.
bench: install
	$(BIN)/python -m pip install --quiet pyabc psutil
	$(BIN)/python benchmarks/speed.py

clean:
	rm -rf $(VENV) build dist site
