BIN := .venv/bin
READY := .venv/.ready

.PHONY: install demo test test-slow lint figures bench peers dist

install: $(READY)

$(READY): pyproject.toml requirements.lock
	@python="$$(sh scripts/find-python)" && { test -x $(BIN)/pip || "$$python" -m venv .venv; }
	$(BIN)/pip install --quiet --constraint requirements.lock --editable '.[dev]'
	@touch $@

demo: $(READY)
	@mkdir -p out
	$(BIN)/lognormal-ocp example paper > out/paper.toml
	$(BIN)/mpirun -n 2 $(BIN)/lognormal-ocp run out/paper.toml -o out/paper

# The tests start Python some hundred times, and not every machine lets it keep its bytecode.
test: $(READY)
	$(BIN)/python -m compileall -q lognormal_ocp
	$(BIN)/pytest -q -n 2 -m "not slow"

test-slow: $(READY)
	$(BIN)/python -m compileall -q lognormal_ocp
	$(BIN)/pytest -q -n 2 -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: $(READY)
	for demo in demos/[a-z]*.py; do $(BIN)/mpirun -n 2 $(BIN)/python $$demo -o docs/figures || exit; done

bench: $(READY)
	LD_LIBRARY_PATH=.venv/lib $(BIN)/python -m benchmarks $(ONLY)

peers: $(READY)
	$(BIN)/pip install --constraint requirements.lock chaospy gstools qmcpy Tasmanian
	cd .venv/lib && for library in libtasmanian*.so.*.*; do ln -sf $$library $${library%%.so*}.so; done

dist: $(READY)
	$(BIN)/python -m build
