# The targets of every certmpc project. The Makefile says what to install.
PORT ?= 5000
VENV := .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := $(VENV)/Scripts
else
PYTHON ?= python3
BIN := $(VENV)/bin
endif
# A make for Windows separates folders by semicolons, unless it is that of MSYS2 or Cygwin.
SEPARATOR := $(if $(and $(filter Windows_NT,$(OS)),$(findstring ;,$(PATH))),;,:)
export PATH := $(abspath $(BIN))$(SEPARATOR)$(PATH)
export DVC_NO_ANALYTICS := 1
export MLFLOW_DISABLE_TELEMETRY := true

# On Linux, the usual torch brings gigabytes of CUDA, which certmpc never uses. TORCH=cpu installs it without.
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
ifneq ($(filter-out cpu,$(TORCH)),)
$(error TORCH=$(TORCH): give TORCH=cpu, or leave it out)
endif

# Compiling every module to bytecode doubles the time of an install. Where Python may keep bytecode, it compiles
# the few modules that are used as it meets them.
PIP_INSTALL = "$(BIN)/python" -m pip install --disable-pip-version-check -c constraints.txt \
	$(if $(PYTHONDONTWRITEBYTECODE),,--no-compile)

.PHONY: repro promote prove ui
repro: export PYTHONDONTWRITEBYTECODE =
repro: $(VENV)/installed
	"$(BIN)/dvc" repro

promote: $(VENV)/installed
	"$(BIN)/certmpc" promote

# Every bundle in deploy/firmware, or BUNDLE=folder. The shell gets that as a variable, so it may be any path.
prove: export PROVED_BUNDLE = $(value BUNDLE)
prove: $(VENV)/installed
	@if [ -n "$$PROVED_BUNDLE" ]; then set -- "$$PROVED_BUNDLE"; else set -- deploy/firmware/*/; \
	[ -d "$$1" ] || { echo "no bundle in deploy/firmware: run 'make repro', or give BUNDLE=folder" >&2; exit 1; }; fi; \
	status=0; for bundle; do "$(BIN)/certmpc" prove -- "$$bundle" || status=1; done; exit $$status

ui: $(VENV)/installed
	exec "$(BIN)/certmpc" ui --port $(PORT)

$(VENV)/installed: constraints.txt $(INSTALLED_FROM)
	@echo "Installing into $(VENV). This takes a few minutes, once."
	$(PYTHON) -m venv "$(VENV)"
	$(PIP_INSTALL) --upgrade pip
	$(if $(TORCH),$(PIP_INSTALL) --no-deps --index-url "$(TORCH_INDEX)" torch)
	$(PIP_INSTALL) $(REQUIREMENTS)
	touch "$@"
