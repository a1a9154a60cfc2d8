PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: run gui test lint types clean

run: $(VENV)/.installed
	$(BIN)/fsoharq run

gui: $(VENV)/.installed
	$(BIN)/fsoharq gui

# Many tests wait on instruments, so there are more workers than a small machine has cores. They
# also start many interpreters, which cached bytecode makes quicker.
test: lint types
	@sh .ci/qt-libraries $(BIN)/python
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy and import-linter cannot follow the package-dir mapping, so they get a copy under its real name.
types: $(VENV)/.dev
	@copy=$$(mktemp -d) && trap 'rm -r "$$copy"' EXIT && mkdir "$$copy/fsoharq" && \
	for part in *.py py.typed core drivers calibration testbed gui; do \
		cp -R "$(CURDIR)/$$part" "$$copy/fsoharq/"; done && cd "$$copy" && \
	"$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" --cache-dir "$(CURDIR)/.mypy_cache" -p fsoharq && \
	"$(BIN)/lint-imports" --no-cache --no-logo "$(CURDIR)/pyproject.toml"

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	@touch $@

$(VENV)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[dev]"
	@touch $@ $(VENV)/.installed

clean:
	rm -rf $(VENV) build *.egg-info .mypy_cache .ruff_cache .pytest_cache .hypothesis
