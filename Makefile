# Each target sets up what it needs in $(VENV). Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
# These two settings would slow the peers.
BENCH := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m

.PHONY: demo test test-slow test-long test-compat fuzz lint docs notebooks bench bench-layers bench-kernels bench-everyday bench-hard bench-constrained bench-training

demo: $(VENV)/.base
	$(BIN)/python -m uarm_jax

test: $(VENV)/.test
	$(PYTEST) -m "not slow and not long"

test-slow: $(VENV)/.test
	$(PYTEST) -m "slow and not long"

test-long: $(VENV)/.test
	$(PYTEST) -m long

# What leans most on the version of JAX.
test-compat: $(VENV)/.test
	$(PYTEST) -m "not slow and not long" tests/tracing tests/stored tests/derivatives \
		tests/minimize/test_jit_and_vmap.py tests/minimize/test_shard_map.py \
		tests/sharding/test_sharded_solves.py tests/constraints/test_textbook_programs.py

# For example: make fuzz ARGS="--first 5000 --compute-dtype float32"
fuzz: $(VENV)/.test
	$(BIN)/python -m benchmarks.generated.fuzz --problems 2000 $(ARGS)
	for generator in rows kinks textbook units; do \
		$(BIN)/python -m benchmarks.generated.constrained_fuzz $$generator $(ARGS) || exit 1; \
	done

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# To store the output: make notebooks ARGS=--inplace
notebooks: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --timeout=900 $(ARGS) notebooks/*.ipynb

# For example: make bench ARGS="--quick lasso"
bench: bench-layers bench-kernels bench-everyday bench-hard bench-constrained bench-training

bench-layers: $(VENV)/.bench
	$(BENCH) benchmarks.layers $(ARGS)

bench-kernels: $(VENV)/.bench
	$(BENCH) benchmarks.kernels $(ARGS)

bench-everyday: $(VENV)/.bench
	$(BENCH) benchmarks.everyday $(ARGS)

bench-hard: $(VENV)/.bench
	$(BENCH) benchmarks.hard $(ARGS)

bench-constrained: $(VENV)/.bench
	$(BENCH) benchmarks.constrained $(ARGS)

bench-training: $(VENV)/.bench
	$(BENCH) benchmarks.training $(ARGS)

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# The name after the dot is an extra of pyproject.toml.
$(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
