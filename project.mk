# The targets of every certmpc project. The Makefile says what to install.
PYTHON ?= python3
PORT ?= 5000
VENV := .venv
export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)
export DVC_NO_ANALYTICS := 1
export MLFLOW_DISABLE_TELEMETRY := true

.PHONY: repro promote ui
repro: $(VENV)/installed
	"$(VENV)/bin/dvc" repro

promote: $(VENV)/installed
	"$(VENV)/bin/certmpc" promote

ui: $(VENV)/installed
	exec "$(VENV)/bin/certmpc" ui --port $(PORT)

$(VENV)/installed: constraints.txt $(INSTALLED_FROM)
	$(PYTHON) -m venv "$(VENV)"
	"$(VENV)/bin/python" -m pip install --quiet --disable-pip-version-check -c constraints.txt $(REQUIREMENTS)
	touch "$@"
