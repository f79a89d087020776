REQUIREMENTS = -e ".[dev]"
INSTALLED_FROM = pyproject.toml

include project.mk

.PHONY: test test-slow bench paper lock
test: $(VENV)/installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/pytest --numprocesses 2 --dist loadgroup -m "not slow"

test-slow: $(VENV)/installed-ray
	$(VENV)/bin/pytest -m slow

bench: $(VENV)/installed-bench
	$(VENV)/bin/python -m benchmarks.peers $(BENCH)

paper: $(VENV)/installed-paper
	$(VENV)/bin/python -m benchmarks.paper

# After a change to the dependencies in pyproject.toml.
lock:
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/python -m pip install --quiet ".[dev,ray,bench,paper]"
	build/lock/bin/python -m pip freeze --exclude certmpc | sed 's/+cpu$$//' > constraints.txt

$(VENV)/installed-%: $(VENV)/installed
	$(VENV)/bin/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[$*]"
	touch "$@"
