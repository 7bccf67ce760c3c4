PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= build/oldest
PYTEST_ARGS ?= -n auto --maxprocesses 4 --dist loadfile
PLUGIN_TESTS := tests/napari_plugin
XVFB := $(if $(filter Linux,$(shell uname)),xvfb-run --auto-servernum)
comma := ,

.PHONY: demo docs test test-napari test-oldest bench

demo: $(VENV)/.demo
	$(BIN)/python benchmarks/demo.py build/demo

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

test: $(VENV)/.test+napari test-napari
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest -q $(PYTEST_ARGS) --ignore $(PLUGIN_TESTS)

# A real viewer, in a process of its own. With its plugins, pytest would recompile all of napari.
test-napari: $(VENV)/.test+napari
	.ci/qt-libraries
	$(XVFB) $(BIN)/pytest -q --disable-plugin-autoload $(PLUGIN_TESTS)

# The tests again, on the lowest version of each library that pyproject.toml allows.
test-oldest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip compile --quiet --python $(OLDEST) --resolution lowest-direct --no-deps \
		--extra aws --extra formats pyproject.toml > $(OLDEST)/versions.txt
	$(BIN)/uv pip install --quiet --python $(OLDEST) -c $(OLDEST)/versions.txt --editable ".[test]"
	$(OLDEST)/bin/pytest -q $(PYTEST_ARGS)

bench: $(VENV)/.demo
	$(BIN)/python benchmarks/speed.py build/bench

# One stamp for each set of extras of pyproject.toml, joined by +.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$(subst +,$(comma),$*)]"
	$(BIN)/python -m compileall -q tilerestore
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
