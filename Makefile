VENV ?= .venv
RANKS ?= 2
CASE ?= endemic

python := $(VENV)/bin/python

# Open MPI refuses root, and more ranks than cores (the setting differs between versions 4 and 5).
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

.PHONY: run setup test lint

run: setup
	mpiexec -n $(RANKS) $(python) -m parbact run $(CASE)

setup: $(VENV)/ready

$(VENV)/ready: pyproject.toml scripts/setup.sh
	scripts/setup.sh $(VENV) --editable '.[dev]'
	touch $@

test: setup
	$(python) -m pytest -m 'not mpi'
	for ranks in 2 3 4; do timeout 300 mpiexec -n $$ranks $(python) -m pytest --with-mpi -x -q tests/test_ranks.py || exit; done

lint: setup
	$(python) -m ruff check .
	$(python) -m ruff format --check .
	$(python) -m mypy parbact
	$(VENV)/bin/lint-imports
