# Each target sets up what it needs in .venv. Only Python 3.11 or later, make and a C compiler must be there.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
COMPILED := setup.py $(wildcard csrc/* src/levelcross/_core/*.pyx src/levelcross/_core/*.px[di])
MAIN_JOB := solve --trace $(abspath examples/requests.csv) --speed 1300 --policy complete --limit 2000
# The tests run one process on each core.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

.PHONY: demo test tools lint docs bench search sanitize oldest wheel clean

demo: $(VENV)/.built
	$(BIN)/levelcross $(MAIN_JOB)

test: $(VENV)/.built $(VENV)/.group-test
	$(PYTEST) $(TESTS)

# All that .ci/run installs, so that its checks can then run side by side.
tools: $(VENV)/.built $(VENV)/.group-test $(VENV)/.group-lint $(VENV)/.group-docs

lint: $(VENV)/.built $(VENV)/.group-test $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.built $(VENV)/.group-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.built $(VENV)/.group-bench
	$(BIN)/python benchmarks/run.py $(BENCH)

search: $(VENV)/.built $(VENV)/.group-test
	$(BIN)/python tests/hardening/search.py 0 5000
	$(BIN)/python tests/hardening/search_servers.py 0 64
	$(BIN)/python tests/hardening/honesty.py all 0 40

# GCC on Linux. Python itself is not instrumented, so the runtime is preloaded; SciPy's C++ exceptions need libstdc++
# beside it. The interpreter never frees some memory, so leaks have a test of their own.
sanitize: $(VENV)/.built $(VENV)/.group-test
	LEVELCROSS_CFLAGS="-O1 -g -fno-wrapv -fsanitize=address,undefined -fno-sanitize-recover=all" \
		$(BIN)/python setup.py -q build --force --build-base build/sanitize --build-lib build/sanitize/lib
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
		ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 PYTHONPATH=$(abspath build/sanitize/lib) \
		$(PYTEST) --capture=sys $(TESTS)

# Builds the sdist and a wheel from it, installs that alone, and runs the main job outside the checkout.
wheel: $(VENV)/.group-build
	rm -rf dist build/wheel-env
	$(BIN)/python -m build --no-isolation --quiet
	$(PYTHON) -m venv --without-pip build/wheel-env
	$(BIN)/python -m pip --python build/wheel-env install --quiet --no-compile dist/*.whl
	cd / && $(abspath build/wheel-env)/bin/levelcross $(MAIN_JOB)

# Tests that wheel with the lowest version of each dependency that pyproject.toml allows. Needs Python 3.11 or 3.12.
oldest: wheel
	sed -n '/^dependencies/,/^\[project.scripts/p' pyproject.toml | grep -o '"[^"]*>=[^"]*"' \
		| sed 's/"//g; s/\[.*\]//; s/>=/==/' > build/oldest.txt
	$(BIN)/python -m pip --python build/wheel-env install --quiet --requirement build/oldest.txt --group test
	$(subst $(BIN),$(abspath build/wheel-env)/bin,$(PYTEST)) $(TESTS)

clean:
	rm -rf $(VENV) build dist site src/*.egg-info src/levelcross/_core/*.so

$(VENV)/.made:
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "pip>=25.1"
	touch $@

.PRECIOUS: $(VENV)/.group-%
$(VENV)/.group-%: pyproject.toml $(VENV)/.made
	$(INSTALL) --group $*
	touch $@

$(VENV)/.built: $(COMPILED) $(VENV)/.group-build
	$(INSTALL) --no-build-isolation --editable .
	touch $@
