PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
TOOLS := .venv/.tools

.PHONY: run test oldest lint gpu

run: $(READY)
	$(BIN)/python scripts/maxcut_er.py --n 1000 --device cuda

test: $(TOOLS)
	$(BIN)/python -m pytest -q -n 2

# The oldest CVXPY that setup.cfg allows. Its dependencies are those of the newest.
oldest: $(TOOLS)
	test -d .venv/oldest || $(BIN)/python -m pip install -q --no-deps --target .venv/oldest cvxpy==1.6.0
	PYTHONPATH=.venv/oldest $(BIN)/python -m pytest -q -n 2 tests/conic

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

gpu: $(TOOLS)
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'torch sees no GPU'"
	$(BIN)/python -m pytest -q -m cuda
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[bench]"
	for name in kernel maxcut layer transport sync; do $(BIN)/python scripts/bench/$$name.py --device cuda || exit; done

$(READY): setup.cfg constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

$(TOOLS): $(READY)
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[test,lint]"
	touch $@
