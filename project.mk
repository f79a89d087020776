# The targets of every certmpc project. The Makefile says what to install.
PYTHON ?= python3
PORT ?= 5000
VENV := .venv
export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)
export DVC_NO_ANALYTICS := 1
export MLFLOW_DISABLE_TELEMETRY := true

.PHONY: repro promote prove ui
repro: $(VENV)/installed
	"$(VENV)/bin/dvc" repro

promote: $(VENV)/installed
	"$(VENV)/bin/certmpc" promote

# Every bundle in deploy/firmware, or BUNDLE=folder. The shell gets that as a variable, so it may be any path.
prove: export PROVED_BUNDLE = $(value BUNDLE)
prove: $(VENV)/installed
	@if [ -n "$$PROVED_BUNDLE" ]; then set -- "$$PROVED_BUNDLE"; else set -- deploy/firmware/*/; \
	[ -d "$$1" ] || { echo "no bundle in deploy/firmware: run 'make repro', or give BUNDLE=folder" >&2; exit 1; }; fi; \
	status=0; for bundle; do "$(VENV)/bin/certmpc" prove -- "$$bundle" || status=1; done; exit $$status

ui: $(VENV)/installed
	exec "$(VENV)/bin/certmpc" ui --port $(PORT)

$(VENV)/installed: constraints.txt $(INSTALLED_FROM)
	$(PYTHON) -m venv "$(VENV)"
	"$(VENV)/bin/python" -m pip install --quiet --disable-pip-version-check -c constraints.txt $(REQUIREMENTS)
	touch "$@"
