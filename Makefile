REQUIREMENTS = -e ".[dev]"
INSTALLED_FROM = pyproject.toml

include project.mk

.PHONY: test lint test-quick test-slow bench paper docs gallery lock
test test-quick test-slow: export PYTHONDONTWRITEBYTECODE =
test: $(VENV)/installed
	$(MAKE) --jobs 2 --no-print-directory lint test-quick

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-quick: $(VENV)/installed
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m "not slow"

test-slow: $(VENV)/installed-ray
	$(BIN)/pytest -m slow

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.peers $(BENCH)

paper: $(VENV)/installed-paper
	$(BIN)/python -m benchmarks.paper

docs: $(VENV)/installed-docs
	$(BIN)/python -m manual

# After a change to an example. Until then, each `make docs` draws its plot anew.
gallery: $(VENV)/installed
	$(BIN)/python -m manual.plots

# After a change to the dependencies in pyproject.toml. Use the oldest Python that is supported.
LOCK_PIP = build/lock/$(notdir $(BIN))/python -m pip
lock:
	$(PYTHON) -m venv --clear build/lock
	$(LOCK_PIP) install --upgrade pip
	$(LOCK_PIP) install ".[dev,ray,bench,paper,docs]"
	$(LOCK_PIP) freeze --all --exclude certmpc --exclude setuptools | sed 's/+cpu$$//' > constraints.txt

$(VENV)/installed-%: $(VENV)/installed
	$(PIP_INSTALL) -e ".[$*]"
	touch "$@"
