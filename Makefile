export VENV ?= .venv
PYTHON := $(VENV)/bin/python
# The environment's own mpiexec, if it has one, belongs to its PETSc.
export PATH := $(abspath $(VENV))/bin:$(PATH)

# Open MPI refuses root, and more ranks than cores, unless told.
ifeq ($(shell id -u),0)
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
endif
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

PYTEST := $(PYTHON) -m pytest -q
IN_PARALLEL := -n 2 --dist worksteal

.PHONY: setup demo test lint test-openmpi test-mpich test-oldest \
	sweep sweep-hermitian sweep-interior sweep-methods sweep-realistic sweep-compressed sweep-ranks sweep-traces record test-slow test-large test-64-ranks test-install test-torch test-slurm test-nfs test-hosts test-builds test-latest \
	check-matrices check-hermitian check-formats check-applications \
	bench bench-choices bench-constants bench-ranks bench-field bench-traces bench-io bench-jobs study-deblurring figures

setup:
	@deploy/setup.sh

demo: setup
	@$(PYTHON) examples/demo.py

# The tests start hundreds of processes, each of which would compile the package where Python may not cache it.
test: setup
	@$(PYTHON) -m compileall -q gmfdist tests
	$(PYTEST) $(IN_PARALLEL) -m "not slow" $(ARGS)

lint: setup
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

# The same tests in other environments

# On conda-forge's PETSc, with a thread for each core. Idle ones sleep, since two tests run at a time.
test-openmpi test-mpich: test-%:
	env -u OMP_NUM_THREADS OMP_WAIT_POLICY=passive CI=1 GMFDIST_CONDA=$* $(MAKE) test VENV=.venv-$*

# Here no small matrix takes a dense method, so that the same tests cover the recurrences.
test-oldest:
	BY_RUNS=1 GMFDIST_OLDEST=1 $(MAKE) test VENV=.venv-oldest

# Slow checks

sweep: setup
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m tests.accuracy.sweep $(ARGS)
	$(MAKE) sweep-hermitian
	$(MAKE) sweep-interior

sweep-hermitian: setup
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m tests.accuracy.sweep --hermitian --cases 2000 $(ARGS)

sweep-interior: setup
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m tests.accuracy.sweep --interior --cases 1600 $(ARGS)

sweep-methods: setup
	for words in "dense --cases 1100" "series --cases 2100" "fractions --cases 2250" "leading --cases 1700" \
			"dense --whole-block --first 2000 --cases 600" "leading --whole-block --first 2000 --cases 600"; do \
		OPENBLAS_NUM_THREADS=1 $(PYTHON) -m tests.accuracy.sweep --method $$words $(ARGS) || exit; \
	done

sweep-realistic: setup
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m tests.realistic.sweep $(ARGS)

sweep-compressed: setup
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m tests.accuracy.sweep --compressed --cases 2000 $(ARGS)

sweep-ranks: setup
	OPENBLAS_NUM_THREADS=1 mpiexec -n $(or $(RANKS),2) $(PYTHON) -m tests.accuracy.sweep --cases 2000 $(ARGS)

sweep-traces: setup
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m tests.estimation.trials
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m tests.estimation.sweep $(ARGS)

# The first call writes FILE, and later ones list what has changed since.
record: setup
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m tests.accuracy.record "$(or $(FILE),build/record.json)"

test-slow: setup
	$(PYTEST) $(IN_PARALLEL) -m slow $(ARGS)

test-large: setup
	$(PYTEST) -s tests/slow/large.py tests/slow/graphs.py -k "not 64_ranks"

test-64-ranks: setup
	$(PYTEST) -s tests/slow/large.py -k 64_ranks

test-install: setup
	$(PYTEST) tests/slow/installs.py

# Into a folder of its own. TORCH may name a build for the CPU, which is far smaller than the usual one.
test-torch: setup
	[ -d build/torch ] || $(PYTHON) -m pip install --quiet --target build/torch "$(or $(TORCH),torch==2.13.0)"
	PYTHONPATH=build/torch $(PYTEST) tests/slow/tensors.py

test-slurm: setup
	deploy/with-slurm.sh $(PYTEST) -p no:cacheprovider tests/jobs/on_slurm.py

test-nfs: setup
	deploy/with-nfs.sh $(PYTEST) -p no:cacheprovider tests/cluster/on_nfs.py $(ARGS)

test-hosts: setup
	deploy/with-hosts.sh $(PYTEST) -p no:cacheprovider tests/cluster/on_hosts.py $(ARGS)

test-builds: setup
	for build in complex 64-real 64-complex; do \
		CI=1 deploy/with-build.sh $$build $(PYTEST) $(IN_PARALLEL) $(ARGS) || exit; \
	done

test-latest:
	@deploy/latest-petsc.sh
	CI=1 .venv-latest/bin/python -m pytest -q $(IN_PARALLEL) $(ARGS)

# Checks on public files: DATA=FOLDER holds matrices/ and formats/

check-matrices: setup
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m tests.public.matrices "$(DATA)" $(ARGS)

check-hermitian: setup
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m tests.public.hermitian "$(DATA)"

check-formats: setup
	$(PYTHON) -m tests.public.formats "$(DATA)"

check-applications: setup
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m tests.public.applications "$(DATA)" $(ARGS)

# Measurements

bench: setup
	@$(PYTHON) -m benchmarks.speed --data "$(DATA)" $(ARGS)

bench-choices: setup
	@OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(PYTHON) -m benchmarks.choices --data "$(DATA)" $(ARGS)

bench-constants: setup
	@OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(PYTHON) -m benchmarks.constants $(ARGS)

bench-ranks: setup
	@$(PYTHON) -m benchmarks.ranks $(ARGS) --data "$(DATA)"

bench-field: setup
	@$(PYTHON) -m benchmarks.field --data "$(DATA)" $(ARGS)

# The rivals get an environment of their own.
bench-traces: setup
	@[ -x build/rivals/bin/python ] || $(PYTHON) -m venv build/rivals
	@build/rivals/bin/python -m pip install --quiet imate==0.29.11 matfree==0.6.3 jax==0.10.2
	@OPENBLAS_NUM_THREADS=1 $(PYTHON) -m benchmarks.traces --data "$(DATA)" --folder build/traces \
		--python build/rivals/bin/python $(ARGS)

bench-io: setup
	@$(PYTHON) benchmarks/reading.py
	@$(PYTHON) benchmarks/edge_lists.py

bench-jobs: setup
	@$(PYTHON) benchmarks/jobs.py

study-deblurring: setup
	@$(PYTHON) benchmarks/deblurring.py $(ARGS)

figures: setup
	$(PYTHON) examples/paper/figures.py --out docs/figures
	$(PYTHON) examples/paper/steps.py
