# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CORE := $(shell find rsretrieval/index -name '*.pyx' -o -name '*.pxd' -o -name '*.pxi') $(wildcard core/*.[ch] core/*/*.[ch])

.PHONY: demo test lint docs test-install test-versions fuzz clean

demo: $(VENV)/.demo
	$(BIN)/rsretrieval demo

# The tests start hundreds of processes, which must not each compile the package.
test: $(VENV)/.test
	$(BIN)/python -m compileall -q rsretrieval
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Writes the manual as a site in site/.
docs: $(VENV)/.test
	$(BIN)/mkdocs build --strict

# Installs the wheel, the sdist and the git URL in an environment without torch.
test-install: $(VENV)/.test
	$(BIN)/pytest -m install tests/test_install.py

test-versions:
	$(PYTHON) .ci/versions.py lowest
	$(PYTHON) .ci/versions.py newest

fuzz: $(VENV)/.test
	$(BIN)/python tests/index/fuzz.py --sanitize --runs 2000

clean:
	rm -rf $(VENV) .venv-lowest .venv-newest build dist site *.egg-info
	find rsretrieval -name '*.so' -delete

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml setup.py $(CORE) | $(BIN)/python
	$(BIN)/pip install --editable '.[demo,web]'
	touch $@

$(VENV)/.test: pyproject.toml setup.py $(CORE) | $(BIN)/python
	$(BIN)/pip install --editable '.[demo,dev,hdf5,models,ray,web]'
	touch $@ $(VENV)/.demo
