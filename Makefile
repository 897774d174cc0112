PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL ?= $(BIN)/pip install

.PHONY: demo test lint docs pictures bench accuracy endurance release-check

demo: $(VENV)/.base
	$(BIN)/nprs demo

# Many tests wait for a server or a scan, so three workers keep two cores busy.
test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -rfEs -n 3 --dist loadfile

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

pictures: $(VENV)/.base
	$(BIN)/python docs/tools/pictures.py

pictures bench accuracy endurance: export OPHYD_CONTROL_LAYER = dummy

bench: $(VENV)/.test
	for name in solver fit_cost histogram opening latency photon_path storage; do $(BIN)/python benchmarks/$$name.py || exit; done

accuracy: $(VENV)/.test
	for name in random_samples line_shapes error_bars random_fits; do $(BIN)/python benchmarks/$$name.py || exit; done

endurance: $(VENV)/.test
	$(BIN)/python benchmarks/kill.py
	$(BIN)/python benchmarks/kill.py --server --trials 10
	$(BIN)/python benchmarks/soak.py

release-check:
	$(PYTHON) .ci/release.py $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -q -c constraints.txt -e .
	touch $@

$(VENV)/.test: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -q -c constraints.txt -e ".[test]"
	touch $@ $(VENV)/.base

$(VENV)/.docs: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -q -c constraints.txt -e ".[docs]"
	touch $@ $(VENV)/.base
