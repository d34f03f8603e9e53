PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo example test lint notebooks

demo: .venv/ready
	$(BIN)/deep-particle train --out runs/demo

example: .venv/ready
	$(BIN)/python examples/lightning_trainer.py $(CLOUD)

test: .venv/ready
	$(BIN)/python -m rbcd_torch.compile
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/ready
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

# torch comes first and pinned, so that the package's range does not pull in another build.
.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
