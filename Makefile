PYTHON := .venv/bin/python

# Open MPI refuses root, and more ranks than cores, unless told.
ifeq ($(shell id -u),0)
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
endif
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

.PHONY: setup demo test lint

setup:
	@deploy/setup.sh

demo: setup
	@$(PYTHON) examples/demo.py

test: setup
	$(PYTHON) -m pytest -q -n 2 --dist worksteal

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

.PHONY: check-formats bench-io

check-formats:
	$(PYTHON) -m tests.public.formats "$(DATA)"

bench-io:
	@$(PYTHON) benchmarks/reading.py

.PHONY: test-slurm bench-jobs

test-slurm: setup
	deploy/with-slurm.sh $(PYTHON) -m pytest -q -p no:cacheprovider tests/jobs/on_slurm.py

bench-jobs: setup
	@$(PYTHON) benchmarks/jobs.py

.PHONY: check-applications study-deblurring

check-applications:
	$(PYTHON) -m tests.public.applications "$(DATA)"

study-deblurring: setup
	@$(PYTHON) benchmarks/deblurring.py $(ARGS)

.PHONY: figures

figures: setup
	$(PYTHON) examples/paper/figures.py --out docs/figures
	$(PYTHON) examples/paper/steps.py
