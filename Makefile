PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-cluster install

run: install
	$(BIN)/python -m inp_lightning.train +experiment=leam_stnp_lig

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --maxprocesses 4

# As root on Debian.
test-cluster: install
	tests/cluster/with_slurm.sh $(BIN)/pytest -q tests/cluster

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev,covasim,dashboard]'
	touch $@
