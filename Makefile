PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv/lowest/bin
READY := .venv/.ready
TOOLS := .venv/.tools

.PHONY: run test oldest lint gpu

run: $(READY)
	$(BIN)/python scripts/maxcut_er.py --n 1000 --device cuda

test: $(TOOLS)
	$(BIN)/python -m pytest -q -n 2

# The lowest versions that setup.cfg allows, in an environment of their own. That torch is a download of some GB.
# cvxpylayers needs a later CVXPY, so its tests are skipped there.
oldest:
	test -x $(OLDEST)/python || $(PYTHON) -m venv .venv/lowest
	$(OLDEST)/python -m pip install -q -c constraints-oldest.txt -e ".[test]"
	$(OLDEST)/python -m pytest -q -n 2

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

gpu: $(TOOLS)
	$(BIN)/python -c "import sys; from torchsdp.runtime.devices import why_no_cuda; sys.exit(why_no_cuda())"
	$(BIN)/python -m pytest -q -m cuda
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[bench]"
	for name in kernel maxcut layer transport divergence sync sdp sparse modelling high_rank cvxpy_layers; do $(BIN)/python scripts/bench/$$name.py --device cuda || exit; done

$(READY): setup.cfg constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

$(TOOLS): $(READY)
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[test,lint,cvxpylayers]"
	touch $@
