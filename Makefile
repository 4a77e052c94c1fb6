PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RESULTS := docs/results
STUDIES := penalty_selection gaussian_example sqg_metric_learning sqg_resolution solver_agreement \
	solver_comparison headline matrices accuracy error_bars tails robustness allocation ablation \
	reference_weights field_example screening geometries trends
BENCHMARKS := benchmark_solver benchmark_noise benchmark_estimate benchmark_lazy benchmark_sample \
	benchmark_spd benchmark_trends

.PHONY: demo test lint pytest test-lowest experiments benchmarks lessons docs

demo: $(VENV)/.base
	$(BIN)/python -m mrmf

# Side by side, since some tests only wait for other processes.
test: $(VENV)/.dev
	$(MAKE) --jobs 2 lint pytest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check mrmf tests experiments
	$(BIN)/mypy

# The tests start many processes, which would each compile the package if bytecode were off.
pytest: $(VENV)/.dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# The oldest releases that setup.cfg allows. They have no wheels past Python 3.12.
test-lowest:
	$(PYTHON) -m venv build/lowest
	sed -n '/^install_requires/,/^$$/s/^ *\([a-z]*\)>=\([0-9.]*\).*/\1==\2.*/p' setup.cfg > build/lowest.txt
	echo 'pyriemann<0.12' >> build/lowest.txt  # later ones need NumPy 2, and do not say so
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest.txt --editable ".[test]"
	build/lowest/bin/pytest -q -n auto --maxprocesses 4 --ignore tests/project

experiments: $(VENV)/.dev benchmarks
	set -e; for name in $(STUDIES); do $(BIN)/python experiments/$$name.py --out $(RESULTS); done

benchmarks: $(VENV)/.dev
	set -e; for name in $(BENCHMARKS); do $(BIN)/python experiments/$$name.py --out $(RESULTS); done

lessons: $(VENV)/.dev
	$(BIN)/python docs/site/render_lessons.py

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --config-file docs/site/mkdocs.yml

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# uv installs several times as fast as pip. It does not read pip's settings, such as a mirror, so
# pip takes over if it fails.
$(VENV)/.dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/python -m uv pip install --quiet --python $(BIN)/python --editable ".[dev]" \
		|| $(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@ $(VENV)/.base
