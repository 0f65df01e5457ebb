PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test lint docs floors bench

demo: $(READY)
	$(BIN)/lightning-fit demo

# One thread for each test process: the tests are many and small. There is one process more than there are cores,
# since some tests wait for a browser or for SLURM.
test: $(READY) tests/node_modules
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=$$(($$(getconf _NPROCESSORS_ONLN) + 1)) --maxprocesses=4 \
		--dist=loadfile --no-loadscope-reorder -p tests.slow_first --durations=20

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

floors: $(READY)
	$(BIN)/python .ci/floors.py

bench: $(READY)
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	$(BIN)/python -m benchmarks

$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install $(PIP_FLAGS) --editable '.[dev]'
	touch $@

# The Khronos glTF validator. Without Node.js, the test that uses it is skipped.
tests/node_modules: tests/package.json
	if command -v npm >/dev/null; then npm ci --prefix tests --no-audit --no-fund; fi
