PYTHON ?= python3
SEED_OFFSETS ?= 101 202 303
BIN := .venv/bin

.PHONY: demo test test-long lint bench soak validate install

demo: install
	$(BIN)/rtsas demo --seconds 30

test: install
	$(BIN)/pytest --numprocesses 3 -m "not long"

test-long: install
	@# These run whole chains against the clock, so each has the machine to itself.
	$(BIN)/pytest -m long tests/nodes
	$(BIN)/pytest --numprocesses 2 -m long --ignore tests/nodes
	for offset in $(SEED_OFFSETS); do RTSAS_SEED_OFFSET=$$offset $(BIN)/pytest --numprocesses 2 -m accuracy -rfEx || exit; done

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.interference
	$(BIN)/python -m benchmarks.integrity
	$(BIN)/python -m benchmarks.campaign
	$(BIN)/python -m benchmarks.circles
	$(BIN)/python benchmarks/real_time.py
	$(BIN)/python benchmarks/simulator.py
	$(BIN)/python benchmarks/imaging.py
	$(BIN)/python -m benchmarks.topside
	$(BIN)/python benchmarks/endurance.py restarts overload

soak: install
	$(BIN)/python benchmarks/endurance.py soak

validate: install
	$(BIN)/pip install --quiet --editable '.[validate]'
	$(BIN)/python -m benchmarks.validate

install: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("rtsas needs Python 3.11 or later: try make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[campaign,dev,export,onboard,topside]'
	$(BIN)/python -m compileall -q rtsas nodes sim
	@# The simulator's kernels compile on another core meanwhile.
	$(BIN)/python -P -m rtsas.sim.warm & $(BIN)/rtsas compile && wait $$!
	touch $@
