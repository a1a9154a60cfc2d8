PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
FOLDERS := core drivers calibration testbed gui

# Modules are compiled when first used, which is quicker than pip compiling them all.
export PYTHONDONTWRITEBYTECODE :=

.PHONY: run gui test quick floors docs lint types clean

run: $(VENV)/.installed
	$(BIN)/fsoharq run

gui: $(VENV)/.installed
	$(BIN)/fsoharq gui

# Many tests wait on instruments, so there are more workers than a small machine has cores.
test: $(VENV)/.dev
	@$(MAKE) --no-print-directory -j 2 types docs lint
	@sh .ci/qt-libraries $(BIN)/python
	@sh .ci/iperf3
	$(BIN)/pytest -q -n 5 --dist loadfile --no-loadscope-reorder

# The laser's guard, the released names and files, the theory's reference values, and other quick tests.
QUICK := released test_arguments.py core/outage/test_theory.py core/outage/test_arq.py \
	core/modem/test_ldpc.py calibration/stored calibration/tables drivers/safety drivers/lasers \
	drivers/attenuators drivers/generators drivers/transport testbed/settings testbed/storage \
	testbed/running/test_too_much_light.py testbed/cli/test_commands.py gui/forms

quick: lint
	@sh .ci/qt-libraries $(BIN)/python
	$(BIN)/pytest -q -n 3 --dist worksteal $(addprefix tests/,$(QUICK))

# The quick tests again, with each dependency at the oldest version that pyproject.toml allows.
FLOORS := build/floors
floors:
	$(PYTHON) -m venv $(FLOORS)
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(FLOORS)/oldest.txt
	$(FLOORS)/bin/pip install -q --no-compile -c $(FLOORS)/oldest.txt -e ".[test]"
	@sh .ci/qt-libraries $(FLOORS)/bin/python
	$(FLOORS)/bin/pytest -q -n 3 --dist worksteal $(addprefix tests/,$(QUICK))

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -q -E -W --keep-going docs build/docs

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# Checkers cannot follow the package-dir mapping, so links give them the folders under their real name.
types: $(VENV)/.dev
	@mkdir -p $(VENV)/src/fsoharq && ln -sf \
		$(foreach part,$(wildcard *.py) $(FOLDERS),"$(CURDIR)/$(part)") $(VENV)/src/fsoharq
	@find -L $(VENV)/src/fsoharq -maxdepth 1 -type l -exec rm {} +
	cd $(VENV)/src && $(BIN)/mypy --config-file "$(CURDIR)/pyproject.toml" -p fsoharq
	cd $(VENV)/src && $(BIN)/lint-imports --no-cache --no-logo "$(CURDIR)/pyproject.toml"

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -e .
	@touch $@

$(VENV)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -e ".[dev]"
	@touch $@ $(VENV)/.installed

clean:
	rm -rf $(VENV) build *.egg-info .mypy_cache .ruff_cache .pytest_cache .hypothesis
