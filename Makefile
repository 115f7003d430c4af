PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --constraint requirements.lock --editable

.PHONY: demo test test-slow coverage lint hooks benchmark docs pictures experiments gallery lock

demo: .venv/has-base
	$(BIN)/jaxpop scan consumer_resource load=7.6:9.6:1024 delta=0.15:1:1024 \
		"theta=load/(delta-q)" -o tongues.zarr --overwrite
	$(BIN)/jaxpop boundaries tongues.zarr --max-denominator 20 --plot tongues.png \
		--xlabel "load: adult size × net intake, θ (δ − q)" --ylabel "intake rate, δ"

test: .venv/has-dev
	$(BIN)/pytest -n auto

test-slow: .venv/has-dev
	$(BIN)/pytest -n auto -m slow

coverage: .venv/has-dev
	$(BIN)/pytest -n auto --cov=jaxpop --cov-report=term:skip-covered --cov-report=html

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

hooks: .venv/has-dev
	$(BIN)/pre-commit install

docs: .venv/has-dev
	$(BIN)/mkdocs build

pictures: .venv/has-base
	$(BIN)/python -m docs.tools.pictures docs/*.md

# Every script runs, even if an earlier one has a broken claim.
experiments: .venv/has-base
	status=0; for script in experiments/*.py; do $(BIN)/python $$script || status=1; done; exit $$status

gallery: .venv/has-base
	PYTHONPATH=experiments $(BIN)/python -m common.gallery results docs/gallery

benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks

# One file for every platform, Python and extra. UPGRADE= keeps the pins that still fit.
UPGRADE ?= --upgrade

lock:
	uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-annotate $(UPGRADE) \
		--custom-compile-command "make lock" pyproject.toml --output-file requirements.lock

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-base: pyproject.toml requirements.lock | $(BIN)/python
	$(BIN)/python $(INSTALL) .
	touch $@

.venv/has-%: pyproject.toml requirements.lock | $(BIN)/python
	$(BIN)/python $(INSTALL) ".[$*]"
	touch $@
