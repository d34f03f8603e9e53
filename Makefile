PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo example test lint docs figures notebooks

demo: .venv/ready
	$(BIN)/deep-particle train --out runs/demo

example: .venv/ready
	$(BIN)/python examples/lightning_trainer.py $(CLOUD)

# The tests work on a copy of the kernels, since one of them checks what was compiled ahead.
# Two test processes share the cores, so their idle threads must sleep rather than spin.
# Dozens of tests start Python anew, and its environment may forbid it to write bytecode.
test: .venv/ready
	$(BIN)/python -m compileall -q rbcd_torch benchmarks tests
	NUMBA_CACHE_DIR=build/ahead $(BIN)/python -m rbcd_torch.compile
	mkdir -p build/kernels && cp -R build/ahead/. build/kernels
	NUMBA_CACHE_DIR=$(abspath build/kernels) OMP_WAIT_POLICY=PASSIVE OPENBLAS_NUM_THREADS=1 \
		$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/ready
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "To read the site with its search, run: $(BIN)/mkdocs serve"

figures: .venv/ready
	$(BIN)/python tools/figures.py

notebooks: .venv/ready
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

# torch comes first, in the tested release. Where that has no wheel, the package's range decides.
.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0 || echo "Going on with another release of torch."
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
