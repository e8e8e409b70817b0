PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long test-lowest lint bench docs pictures

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@

demo: $(VENV)/installed
	$(BIN)/ruinlab run data/studies/contagion.toml -o contagion.zarr
	$(BIN)/ruinlab query contagion.zarr psi --sel c_normal=1.5 --sel u=0,10,50

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -q -n 2

test-long: $(VENV)/installed-dev
	$(BIN)/python -m pytest -q -n 2 -m long
	$(BIN)/python tests/disguised.py 2000
	$(BIN)/python tests/random_kills.py 300
	$(BIN)/python -m benchmarks.ordinary_work 2026 1000
	$(BIN)/python -m benchmarks.ordinary_work 2026 1000 --check
	$(BIN)/python -m benchmarks.ordinary_books 2026 200 --check

# The tests on the lowest version that pyproject.toml allows of each dependency.
# They are installed last, since the linters need later ones.
test-lowest:
	folder=$$(mktemp -d) && $(PYTHON) -m venv $$folder \
	  && $$folder/bin/python -m pip install --quiet -e ".[dev]" \
	  && $$folder/bin/python -m pip install --quiet --no-warn-conflicts $$(sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml) \
	  && $$folder/bin/python -m pytest -q -n 2 $(ONLY); status=$$?; rm -rf $$folder; exit $$status

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@# import-linter sees one folder of a package, so it is given the three roots merged, as in the wheel.
	merged=$$(mktemp -d) && cp -R framework/ruinlab plugins/ruinlab pipelines/ruinlab pyproject.toml $$merged \
	  && (cd $$merged && $(abspath $(BIN))/lint-imports --no-cache); status=$$?; rm -rf $$merged; exit $$status

bench: $(VENV)/installed
	$(BIN)/python -m benchmarks $(ONLY)

docs: $(VENV)/installed-dev
	$(BIN)/python docs/tools/generate.py
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site

pictures: $(VENV)/installed-dev
	$(BIN)/python docs/tools/pictures.py
