PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt
BUILD_INPUTS := pyproject.toml setup.py constraints.txt $(shell find kernels -name '*.h' -o -name '*.cpp')

# Python compiles the modules that are used, which is minutes quicker than pip compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test benchmark lint docs

demo: .venv/installed
	$(BIN)/spiking demo

# Threads that spin while they wait would starve the other test process. The kernels' tests ask for
# more than one.
test: .venv/installed-dev
	OMP_WAIT_POLICY=passive OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

benchmark: .venv/installed-dev
	$(BIN)/pytest --benchmark

# A broken link is a warning, and so fails it.
docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "The manual is in build/docs/index.html."

# mypy and import-linter cannot follow the mapping of three folders into one package, so they check
# the built tree.
lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	@$(BIN)/clang-format --dry-run --Werror $(shell find kernels/csrc -type f)
	rm -rf build/typed
	$(BIN)/python setup.py --quiet build_py --build-lib build/typed
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../mypy spiking
	cd build/typed && ../../$(BIN)/lint-imports --no-cache --no-logo ../../pyproject.toml

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Installing spiking into .venv and compiling its kernels. This takes a few minutes."
	$(INSTALL) --editable .
	touch $@

.venv/installed-dev: $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Installing spiking, its peers and its tools into .venv. This takes a few minutes."
	$(INSTALL) --editable ".[dev,bench,cluster,nir,triton,cuda13]"
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --disable-pip-version-check \
		--target .venv/old-spikingjelly spikingjelly==0.0.0.0.14
	touch $@ .venv/installed
