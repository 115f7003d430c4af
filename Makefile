PYTHON ?= python3
BIN := .venv/bin

.PHONY: gpu-check demo test test-slow lint benchmark docs experiments gallery

demo: .venv/has-base
	$(BIN)/jaxpop scan consumer_resource load=7.6:9.6:1024 delta=0.15:1:1024 \
		"theta=load/(delta-q)" -o tongues.zarr --overwrite --plot tongues.png \
		--xlabel "load: adult size × net intake, θ (δ − q)" --ylabel "intake rate, δ"

test: .venv/has-dev
	$(BIN)/pytest -n auto

test-slow: .venv/has-dev
	$(BIN)/pytest -n auto -m slow

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-dev
	$(BIN)/mkdocs build

# Every script runs, even if an earlier one has a broken claim.
experiments: .venv/has-base
	status=0; for script in experiments/*.py; do $(BIN)/python $$script || status=1; done; exit $$status

gallery: .venv/has-base
	PYTHONPATH=experiments $(BIN)/python -m common.gallery results docs/gallery

# CUDA takes 4 GB, so it has an environment of its own.
CUDA_ENV ?= $(HOME)/.cache/jaxpop-cuda

gpu-check: $(CUDA_ENV)/has-cuda13
	$(CUDA_ENV)/bin/python -m benchmarks.gpu_check

$(CUDA_ENV)/has-cuda13: pyproject.toml
	$(PYTHON) -m venv $(CUDA_ENV)
	$(CUDA_ENV)/bin/python -m pip install --quiet -e ".[cuda13]"
	touch $@

benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
