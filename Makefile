PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint envs/cpu.txt --constraint envs/dev.txt

# Every job is a new interpreter. Without cached byte-code, each would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow reference lint benchmark gpu-check pins

demo: .venv/runtime
	$(BIN)/roemer demo

PYTEST := $(BIN)/pytest --dist loadfile --no-loadscope-reorder

test: .venv/dev
	$(PYTEST) -m "not slow" --numprocesses auto --maxprocesses 4

# The cluster tests mostly wait, so they get a process beyond the cores.
test-slow: .venv/dev
	$(PYTEST) -m slow --numprocesses 3

# After a change that is meant to alter results. cen_x3 needs the public data.
SURVEYS ?= simulated
reference: .venv/dev
	$(BIN)/python tests/reference_surveys.py $(SURVEYS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/dev
	$(BIN)/python benchmarks/everything.py build/benchmarks

# A Python that has CuPy, for either CUDA, is used as it is: a GPU node may have no network.
ifneq ($(filter gpu-%,$(MAKECMDGOALS)),)
HAS_CUPY := $(shell $(PYTHON) -c "import cupy, pytest" 2>/dev/null && echo yes)
endif
ON_GPU := ROEMER_REQUIRE_GPU=1 PYTHONPATH="$(CURDIR)/src$${PYTHONPATH:+:$$PYTHONPATH}" \
	$(if $(HAS_CUPY),$(PYTHON),$(BIN)/python)

# The tests mostly wait for compilers, so they run side by side. The timings need the card alone.
gpu-check: $(if $(HAS_CUPY),,.venv/gpu)
	$(ON_GPU) tests/gpu/ready.py
	$(MAKE) --jobs --output-sync $(addprefix gpu-test-,kernels search in_phase growth survey)
	$(ON_GPU) benchmarks/gpu_kernels.py --powers 24
	$(ON_GPU) benchmarks/gpu_beam.py

gpu-test-%:
	$(ON_GPU) -m pytest -q -p no:cacheprovider --confcutdir=tests/gpu tests/gpu/test_$*.py \
		-m real_gpu -k "not bright_real_pulsar"

# Needs uv. Versions stay as they are, unless pyproject.toml asks for others or the files are gone.
COMPILE := uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-annotate --no-header
pins:
	$(COMPILE) --output-file envs/cpu.txt
	for extra in dev gpu; do \
		$(COMPILE) --extra $$extra --constraint envs/cpu.txt --output-file envs/$$extra.txt \
			$$(sed 's/^/--no-emit-package=/; s/==.*//' envs/cpu.txt); \
	done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml envs/cpu.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/dev: pyproject.toml envs/cpu.txt envs/dev.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ .venv/runtime

.venv/gpu: envs/gpu.txt | .venv/dev
	$(INSTALL) --requirement envs/gpu.txt
	touch $@
