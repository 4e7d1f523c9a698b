PYTHON ?= python3
# The newest Python that has our dependencies.
NEWEST_PYTHON ?= python3.14
BIN := .venv/bin
# A virtual screen where there is one, so that tests never take over the real one.
SCREEN = $(shell command -v xvfb-run >/dev/null && echo 'xvfb-run -a -s "-screen 0 1600x1000x24"')
# The independent simulator, scorer and yardstick that docs/performance.md describes.
JUDGE ?= ../shared/judge

.PHONY: demo docs test test-all versions lint system headline paper paper-quick bench bench-device shapes accuracy false-grains halves lauetools screenshots sample

demo: .venv/ready .venv/kernels
	$(BIN)/laueot index sample_data/experiment.yaml -o out/demo.zarr --overwrite
	$(BIN)/laueot shapes out/demo.zarr
	$(BIN)/laueot view out/demo.zarr --map --picture out/demo.png

# By group, so that only one process has windows on the screen.
PYTEST = OMP_NUM_THREADS=1 $(SCREEN) $(BIN)/pytest --numprocesses 2 --dist loadgroup

test: .venv/ready .venv/kernels system
	$(PYTEST) -m "not slow"

test-all: .venv/ready .venv/kernels system paper-quick
	$(PYTEST)

versions:
	$(PYTHON) scripts/try-versions.py lowest out/lowest
	$(NEWEST_PYTHON) scripts/try-versions.py newest out/newest

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

headline: .venv/ready
	$(BIN)/python benchmarks/headline.py $(GRAINS)

paper: .venv/ready
	$(BIN)/python benchmarks/paper.py docs

paper-quick: .venv/ready
	$(BIN)/python benchmarks/paper.py out/paper --quick

# With bytecode, as an installed package has.
bench: .venv/ready system
	$(BIN)/python -m compileall -q napari_laueot src_solver
	$(SCREEN) $(BIN)/python benchmarks/speed.py $(JUDGE) $(ONLY)

# It needs only the solver's own dependencies, so it does not install the rest.
bench-device:
	PYTHONPATH=src_solver $(if $(wildcard $(BIN)/python),$(BIN)/python,$(PYTHON)) benchmarks/device.py $(DEVICE)

shapes: .venv/ready
	$(BIN)/python benchmarks/shapes.py $(JUDGE) $(SEEDS)

accuracy: .venv/ready
	$(BIN)/python benchmarks/accuracy.py $(JUDGE)

false-grains: .venv/ready
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/false_grains.py $(LISTS)

halves: .venv/ready
	$(BIN)/python benchmarks/halves.py $(EXPERIMENT)

lauetools: .venv/ready
	$(PYTHON) -m venv out/lauetools
	out/lauetools/bin/pip install --quiet "numpy==2.2.*" scipy matplotlib networkx pyyaml tqdm h5py fabio scikit-image
	out/lauetools/bin/pip install --quiet --no-deps lauetools==3.2.19
	$(BIN)/python benchmarks/beside_lauetools.py $(JUDGE) out/lauetools/bin/python

docs: .venv/ready
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[docs]"
	$(BIN)/mkdocs build

screenshots: .venv/ready system
	$(SCREEN) $(BIN)/python docs/screenshots.py

sample: .venv/ready
	rm -rf sample_data
	$(BIN)/laueot simulate --shapes -o sample_data

system:
	sh scripts/system-packages.sh

# numba's cache does not notice a change to a helper in another file than the kernel's.
.venv/kernels: $(shell grep -rlE '^@(kernel|inner)' src_solver napari_laueot --include '*.py') | .venv/ready
	find src_solver napari_laueot -name '*.nb[ci]' -delete
	touch $@

.venv/ready: pyproject.toml constraints.txt napari.yaml $(wildcard sample_data/*.*)
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	touch $@
