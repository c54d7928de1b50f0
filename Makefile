PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/python -m pip install
LONG_TESTS ?= slow
SINCE ?= HEAD
MINUTES ?= 8

.PHONY: demo test test-all lint docs examples package platforms gpu bench paper coverage fits series leaps corpus unchanged versus host waiting

demo: .venv/installed
	$(BIN)/gpu-rfd sensitivity rho-gtpase --t-end 10 --observables RD,RT --runs 256 --seed 1

test: .venv/with-dev
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

test-all: test .venv/nvrtc13
	$(BIN)/pytest -n auto --dist worksteal -m "$(LONG_TESTS)"

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $$(find gpu_rfd tests -name "*.hpp" -o -name "*.cu")
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/with-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going --fresh-env docs site

examples: .venv/with-dev .venv/with-docs
	cd examples && for study in *.py; do ../$(BIN)/python $$study || exit; done
	$(BIN)/jupyter execute --inplace docs/tutorial.ipynb

platforms: .venv/with-dev
	$(BIN)/python tests/check_platforms.py

package: .venv/with-dev
	$(BIN)/python tests/check_package.py --with-dependencies wheel sdist git

# With the Python that is there, since a borrowed GPU may have no network to install from.
gpu:
	$(PYTHON) -m benchmarks.gpu --minutes $(MINUTES) $(GPU_FLAGS)

bench: .venv/with-dev .venv/with-bench
	$(BIN)/python -m benchmarks

paper: .venv/with-dev .venv/with-bench
	$(BIN)/python -m benchmarks.paper

coverage: .venv/with-dev .venv/with-bench
	$(BIN)/python -m benchmarks.coverage

fits: .venv/with-dev .venv/with-bench
	$(BIN)/python -m benchmarks.fits

series: .venv/with-dev .venv/with-bench
	$(BIN)/python -m benchmarks.series

leaps: .venv/with-dev .venv/with-bench
	$(BIN)/python -m benchmarks.leaps

corpus: .venv/with-dev
	$(BIN)/python -m benchmarks.whole_course
	$(BIN)/python -m benchmarks.corpus

unchanged: .venv/with-dev
	$(BIN)/python -m benchmarks.unchanged $(SINCE)

versus: .venv/with-dev .venv/with-bench
	$(BIN)/python -m benchmarks.versus $(SINCE)

host: .venv/with-dev .venv/with-bench
	$(BIN)/python -m benchmarks.host $(SINCE)

waiting: .venv/with-dev .venv/with-bench
	$(BIN)/python -m benchmarks.waiting

$(BIN)/python:
	$(PYTHON) -m venv .venv

# In a folder of its own, so that CuPy never takes it for the one that it was built for.
.venv/nvrtc13: | $(BIN)/python
	[ "$$(uname)" != Linux ] || $(INSTALL) --quiet --target $@ "nvidia-cuda-nvrtc==13.*"

.venv/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --quiet --editable .
	@touch $@

.venv/with-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --quiet --editable ".[$*]"
	@touch $@
