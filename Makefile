PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py $(shell find drrf_cli -name '*.pyx' -o -name '*.pxd')

.PHONY: demo test lint docs golden figures figures-check figures-stale clean

demo: $(VENV)/installed
	mkdir -p demo
	$(BIN)/drrf fit sample_data/401k.csv --outcome assets --treatment eligible \
		--target income,age -o demo/401k.drrf
	$(BIN)/drrf curve demo/401k.drrf --plot demo/curve.png
	$(BIN)/drrf policy demo/401k.drrf --budget 0.3 --depth 1 --plot demo/policy.png
	$(BIN)/drrf sensitivity demo/401k.drrf
	$(BIN)/drrf report demo/401k.drrf --budget 0.3 -o demo/report.html
	@echo "Now open demo/report.html."

# Many tests start the program, which would otherwise compile itself each time where Python is
# told to write no bytecode.
test: $(VENV)/installed-test
	$(BIN)/python -m compileall -q drrf_cli
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed
	$(BIN)/python docs/make_reference.py

golden: $(VENV)/installed-test
	$(BIN)/python tests/golden/fits.py

# Renews the tables of docs/benchmarks.md. DATA is the folder of the real files, and ONLY names some
# benchmarks, with commas between them.
figures: $(VENV)/installed-benchmarks
	$(BIN)/python -m benchmarks $(ONLY) $(if $(DATA),--data "$(DATA)")

figures-check: $(VENV)/installed-benchmarks
	$(BIN)/python -m benchmarks $(ONLY) --tiny

figures-stale: $(VENV)/installed
	@$(BIN)/python -m benchmarks $(ONLY) --stale

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/installed-test: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[test]'
	touch $@ $(VENV)/installed

$(VENV)/installed-benchmarks: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[benchmarks,cluster]'
	touch $@ $(VENV)/installed

clean:
	rm -rf $(VENV) build dist demo *.egg-info
	find drrf_cli -name '*.so' -delete
