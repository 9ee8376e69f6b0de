PYTHON ?= python3
BIN := .venv/bin
# Known answers of the parts, and the loop on toy models. None trains a real surrogate.
QUICK_TESTS := tests/data tests/nn tests/loop/test_budget_in_runs.py tests/loop/test_planning.py \
	tests/calibration/test_sampler.py tests/reporting/test_metrics.py tests/test_config_keys.py \
	tests/test_exports.py tests/test_layout.py tests/test_released_interface.py
# With these, each dependency is put to work.
LIBRARY_TESTS := tests/surrogates/test_contract.py tests/test_stored_formats.py tests/reporting \
	tests/simulators/execution/test_slurm.py tests/cli/test_processes.py
LOWEST := build/lowest

.PHONY: run test test-quick test-cluster test-lowest docs install

run: install
	$(BIN)/python -m inp_lightning.train +experiment=leam_stnp_lig

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --maxprocesses 4

test-quick: install
	$(BIN)/ruff check .
	$(BIN)/pytest -q -n auto --maxprocesses 4 $(QUICK_TESTS)

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "Open build/docs/index.html"

# As root on Debian.
test-cluster: install
	tests/cluster/with_slurm.sh $(BIN)/pytest -q tests/cluster

# Each dependency at its lower bound. setuptools is new, as an old one would supply the retired pkg_resources.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python scripts/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --upgrade --constraint $(LOWEST)/constraints.txt setuptools --editable '.[dev]'
	$(LOWEST)/bin/pytest -q $(QUICK_TESTS) $(LIBRARY_TESTS)

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev,docs,covasim,starsim,dashboard,dask]'
	touch $@
