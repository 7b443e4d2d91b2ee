VENV ?= .venv
RANKS ?= 2
CASE ?= endemic
RESULT ?= build/$(basename $(notdir $(CASE))).h5

python := $(VENV)/bin/python

# Open MPI refuses root, and more ranks than cores (the setting differs between versions 4 and 5).
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

.PHONY: run setup test test-slow test-numba test-oldest test-conda test-slurm test-hosts test-imports test-paraview test-chap test-pypi lint paper bench

run: setup
	@mkdir -p $(dir $(RESULT))
	mpiexec -n $(RANKS) $(python) -m parbact run $(CASE) -o $(RESULT) --overwrite
	$(python) -m parbact plot $(RESULT) --overwrite

setup: $(VENV)/ready

# These two have their own rules, below.
$(filter-out .venv-conda/ready .venv-oldest/ready,$(VENV)/ready): pyproject.toml scripts/setup.sh
	scripts/setup.sh $(VENV) --editable '.[dev]'
	touch $@

on_ranks = timeout 600 mpiexec -n $1 $(python) -m pytest --with-mpi -x -q tests/parallel/test_ranks.py

test: export OMP_NUM_THREADS := 1
# Bytecode first: the tests start parbact many times, and containers often keep Python from saving it.
test: setup
	$(python) -m compileall -q parbact
	$(python) -m pytest -q -m 'not mpi and not both_cores and not slow' --numprocesses 2 --dist worksteal
	$(call on_ranks,3)

test-slow: export OMP_NUM_THREADS := 1
test-slow: setup
	command -v chromium || scripts/install-packages.sh chromium
	$(python) -m pytest -q -m 'slow and not mpi and not both_cores' --numprocesses 2 --dist worksteal
	$(python) -m pytest -q -m both_cores
	$(call on_ranks,2)
	$(call on_ranks,4)

test-numba: setup $(VENV)/oldest-numba
	PYTHONPATH=$(abspath $(VENV)/oldest-numba) $(python) -m pytest -q --numprocesses 2 tests/codegen/test_bridge.py \
		tests/stepping/test_schemes.py tests/stepping/test_known_answers.py tests/space/test_flux_form.py

# The oldest that this Python and this NumPy allow.
$(VENV)/oldest-numba: | setup
	for minor in $$(seq 59 68); do \
		$(python) -m pip install --quiet --only-binary :all: --constraint $(VENV)/constraints.txt --target $@ \
			"numba==0.$$minor.*" 2>/dev/null && break; \
	done
	test -d $@/numba && rm -r $@/numpy*

# Needs Debian 12, whose NumPy and mpi4py are the lower bounds. TESTS names some files, in place of `make test`.
test-oldest: .venv-oldest/ready
	$(if $(TESTS),.venv-oldest/bin/python -m pytest -q $(TESTS),$(MAKE) test VENV=.venv-oldest)

.venv-oldest/ready: pyproject.toml scripts/setup.sh
	mkdir -p $(@D)
	grep -oE '"[[:alnum:]_-]+>=[0-9.]+' $< | sed 's/"//; s/>=/==/' >$(@D)/lower-bounds.txt
	scripts/setup.sh $(@D) --constraint $(@D)/lower-bounds.txt --editable '.[test]'
	touch $@

CONDA ?= $(firstword $(shell command -v micromamba; command -v mamba; command -v conda; true))
test-conda: .venv-conda/ready
	PATH=$(abspath .venv-conda/bin):$$PATH $(MAKE) test VENV=.venv-conda

.venv-conda/ready: environment.yml pyproject.toml
	$(or $(CONDA),$(error there is no micromamba, mamba or conda)) env create --yes --quiet --prefix $(abspath $(@D)) --file $<
	$(@D)/bin/python -m pip install --quiet --editable '.[dev]'
	touch $@

test-slurm: setup
	scripts/install-packages.sh slurmctld slurmd slurm-client munge libpmix-dev
	$(python) -m pytest tests/cluster/test_slurm.py

test-hosts: setup
	scripts/install-packages.sh iproute2
	$(python) -m pytest tests/cluster/test_hosts.py

test-imports: setup
	$(python) -m pytest tests/cluster/test_every_import_order.py

test-paraview: setup
	scripts/install-packages.sh python3-paraview
	$(python) -m pytest tests/cluster/test_paraview.py

# CHAP has its own Python, and runs the model with ours, which is first on the PATH.
CHAP ?= .venv-chap/bin/chap
test-chap: setup $(CHAP)
	mkdir -p build/chap
	$(python) jobs/chap/made_up.py build/chap
	cd build/chap && for table in made-up-weekly made-up-monthly; do \
		PATH=$(abspath $(VENV)/bin):$$PATH $(abspath $(CHAP)) eval --model-name $(abspath jobs/chap) \
			--dataset-csv $$table.csv --output-file $$table.nc --backtest-params.n-splits 3 || exit; \
	done
	cd build/chap && $(abspath $(CHAP)) export-metrics made-up-weekly.nc made-up-monthly.nc --output-file scores.csv
	cat build/chap/scores.csv

.venv-chap/bin/chap:
	$(or $(CONDA),$(error there is no micromamba, mamba or conda)) create --yes --quiet --prefix $(abspath .venv-chap) \
		--override-channels --channel conda-forge python=3.13 uv
	.venv-chap/bin/uv pip install --quiet --python .venv-chap/bin/python 'chap-core>=2.5.1,<3'

test-pypi: .venv-stack/ready
	PYTHON=.venv-stack/bin/python $(MAKE) test VENV=.venv-pypi

# One at a time and without isolation, so that each builds against the one before it.
.venv-stack/ready:
	scripts/install-packages.sh g++ libopenmpi-dev libopenblas-dev openmpi-bin patchelf python3-dev python3-venv
	/usr/bin/python3 -m venv .venv-stack
	.venv-stack/bin/pip install numpy mpi4py h5py setuptools wheel cython
	PETSC_CONFIGURE_OPTIONS=--with-fc=0 .venv-stack/bin/pip install petsc
	for package in petsc4py slepc slepc4py; do .venv-stack/bin/pip install --no-build-isolation $$package || exit; done
	touch $@

lint: setup
	$(python) -m ruff check .
	$(python) -m ruff format --check .
	$(python) -m mypy parbact
	$(VENV)/bin/lint-imports

paper: setup
	$(python) benchmarks/paper.py $(if $(FULL),--full)

# PARTS="kernels traffic tables" leaves out the peers, which take most of the time.
PARTS ?= honesty intervals reruns kernels ranks defaults accuracy lake haiti cvode members beyond forecasts scores traffic tables
bench: setup $(if $(filter accuracy lake cvode members beyond,$(PARTS)),.venv-peers/ready)
	for part in $(PARTS); do $(python) benchmarks/$$part.py || exit; done

# Gmsh is the system's: its wheel needs the system's graphics libraries anyway.
.venv-peers/ready: benchmarks/peers/requirements.txt | setup
	command -v gmsh || scripts/install-packages.sh gmsh
	$(python) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement $<
	touch $@
