# Needs only Python 3.11 or later. Each target installs what it needs into .venv.
PYTHON ?= $(shell for name in python3 python3.11 python3.12 python3.13 python3.14 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && { echo $$name; break; }; done)
UV ?= uv
BIN := .venv/bin
EXPORT := $(UV) export --quiet --no-header --no-annotate --no-emit-project

.PHONY: run serve test lint figures accuracy bench chaos pins

run: .venv/.run  ## Start the service, run the paper's double well over HTTP and print its moments
	$(BIN)/python examples/first_job.py

serve: .venv/.run  ## Stay up at http://127.0.0.1:8000; flags go in ARGS
	exec $(BIN)/proxflow serve $(ARGS)

# The tests start many processes, which would each compile the source where Python is told to keep no bytecode,
# and whose idle BLAS threads would spin on the cores that the others need.
test: .venv/.dev  ## The whole suite; pytest's flags go in ARGS
	$(BIN)/python -m compileall -q api_schemas proxflow service worker
	$(BIN)/python -c 'import proxflow; proxflow.warm_up()'
	OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest --numprocesses 3 --dist loadgroup --no-loadscope-reorder $(ARGS)

lint: .venv/.dev  ## Style, types, import layers and the Docker files
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile
	$(BIN)/docker-compose config --quiet

figures: .venv/.run  ## Redraw the pictures in the docs
	$(BIN)/python -m benchmarks.figures
	$(BIN)/python -m benchmarks.pictures

accuracy: .venv/.run  ## Density errors beside the alternatives, and the filters' calibration; ARGS can name cases
	$(BIN)/python -m benchmarks.accuracy $(ARGS)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.calibration $(ARGS)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.coverage $(ARGS)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.rare $(ARGS)

bench: .venv-bench/.bench  ## Speed beside the alternatives, which get an environment of their own
	.venv-bench/bin/python -m benchmarks.speed $(ARGS)

chaos: .venv/.run  ## 2,000 jobs while processes are killed at random
	$(BIN)/python -m benchmarks.chaos $(ARGS)

pins:  ## Rewrite requirements/ from pyproject.toml; needs uv
	$(EXPORT) --no-default-groups > requirements/run.txt
	$(EXPORT) > requirements/dev.txt
	$(EXPORT) --no-default-groups --group bench > requirements/bench.txt

# A stamp is named after the requirements that it stands for, and lies in their environment.
define install
	@test -x $(@D)/bin/pip || test -n "$(PYTHON)" || { echo "proxflow needs Python 3.11 or later." >&2; exit 1; }
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --require-hashes --requirement $<
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --no-deps --editable .
	@touch $@
endef

.venv/.%: requirements/%.txt pyproject.toml
	$(install)

.venv-bench/.%: requirements/%.txt pyproject.toml
	$(install)
