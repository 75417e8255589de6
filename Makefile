PYTHON ?= python3
PY := .venv/bin/python

.PHONY: figures notebooks book lab test quick lint bench

figures: .venv/.base  ## run every notebook, and fill figures/
	$(PY) -m momentlab run

notebooks: .venv/.base  ## the same, and refresh the outputs and the slices that are stored in notebooks/
	$(PY) -m momentlab run --store
	$(PY) tools/record_slices.py

book: .venv/.book  ## the stored notebooks and the docs as a site, at build/book/index.html
	rm -rf build/book build/doctrees build/jupyter_execute
	$(PY) -m sphinx -q -W --keep-going -c docs -d build/doctrees . build/book
	@echo "The book is at build/book/index.html"

lab: .venv/.lab
	JUPYTER_PREFER_ENV_PATH=1 $(PY) -m jupyterlab notebooks/00-start-here.ipynb --ServerApp.root_dir=. \
		$(if $(filter 0,$(shell id -u)),--allow-root)

test: .venv/.test .venv/.cluster .venv/.sbml .venv/.lab .venv/.book
	$(PY) -m pytest -q -n auto --maxprocesses 4 --dist worksteal

quick: .venv/.test .venv/.cluster .venv/.sbml .venv/.lab .venv/.book  ## between edits: ruff, and the tests that are not slow
	$(PY) -m ruff check .
	$(PY) -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow"

lint: .venv/.test
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

bench: .venv/.bench
	$(PY) -m benchmarks

$(PY):
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(PY)
	$(PY) -m pip install -q -c constraints.txt -e .
	@touch $@

# One stamp for each optional extra in pyproject.toml.
.venv/.lab .venv/.book .venv/.sbml .venv/.test .venv/.cluster .venv/.bench: .venv/.%: .venv/.base
	$(PY) -m pip install -q -c constraints.txt -e '.[$*]'
	@touch $@

.NOTPARALLEL:
