PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py $(shell find drrf_cli -name '*.pyx' -o -name '*.pxd')

.PHONY: demo test lint docs clean

demo: $(VENV)/installed
	mkdir -p demo
	$(BIN)/drrf fit sample_data/nhefs.csv --outcome wt82_71 --treatment qsmk \
		--target age,sex,wt71 --categorical education,exercise,active -o demo/nhefs.drrf
	$(BIN)/drrf summary demo/nhefs.drrf --by sex
	$(BIN)/drrf ci demo/nhefs.drrf sample_data/smokers.csv
	$(BIN)/drrf explain demo/nhefs.drrf --importance --plot demo/nhefs.png
	$(BIN)/drrf report demo/nhefs.drrf -o demo/nhefs.html
	@echo "Now open demo/nhefs.png and demo/nhefs.html."

test: $(VENV)/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed
	$(BIN)/python docs/make_reference.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/installed-test: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[test]'
	touch $@ $(VENV)/installed

clean:
	rm -rf $(VENV) build dist demo *.egg-info
	find drrf_cli -name '*.so' -delete
