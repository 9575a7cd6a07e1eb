# Every target sets up its own environment in .venv first. Paths stay relative, and tools run as
# modules, so that the checkout may lie in a folder whose name has spaces.
PYTHON ?= python3
RUN := .venv/bin/python -m
READY := .venv/.installed

.PHONY: figures lab notebooks test quick bench docs

figures: $(READY)
	$(RUN) tfpde_lab.cli figures

lab: $(READY)
	$(RUN) tfpde_lab.cli lab

notebooks: $(READY)
	$(RUN) tfpde_lab.cli refresh

# The tests start dozens of interpreters, and under PYTHONDONTWRITEBYTECODE each would compile anew.
test: $(READY)-test
	$(RUN) compileall -q tfpde_lab
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) pytest -n auto

quick: $(READY)-test
	$(RUN) pytest -m "not slow" -n auto

bench: $(READY)-bench
	$(RUN) benchmarks

# Read afresh (-E), since a page kept from an earlier build would not repeat its warnings.
docs: $(READY)-docs
	$(RUN) sphinx -W --keep-going -E -q -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	.venv/bin/python -m pip --version >/dev/null 2>&1 || $(PYTHON) -m venv .venv
	$(RUN) pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(READY)-test $(READY)-bench $(READY)-docs: $(READY)-%: $(READY)
	$(RUN) pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
