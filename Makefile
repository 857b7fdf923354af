PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = $(VENV)-lowest
SUITES = $(VENV)/suites
# Test processes share the cores, so idle threads must not spin.
SHARING = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=PASSIVE

.PHONY: demo test lint docs peers test-lowest test-suites test-package

demo: $(VENV)/installed
	$(BIN)/rsrl demo

test: $(VENV)/installed
	$(SHARING) $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed
	$(BIN)/mkdocs build

# Without these, the tests against other libraries skip. Install a CPU build of torch first, if
# your package index would serve a CUDA one.
peers: $(VENV)/installed
	$(BIN)/pip install -q torch==2.13.0
	$(BIN)/pip install -q stable-baselines3 sb3-contrib optuna skfolio box2d pygame

# Every dependency but MuJoCo at its declared minimum. Real simglucose fits here, as it needs Gymnasium 0.29.
# The built-in tasks' robots came with Gymnasium 1.0, so the tests of runs take that instead.
LOWEST_PYTEST = $(SHARING) NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba \
	$(LOWEST)/bin/pytest -q -p no:cacheprovider --disable-warnings
ON_GYMNASIUM_0 = tests/draws tests/envs tests/backends tests/policies tests/episodes \
	tests/sampling tests/audit tests/agents
# Long tests of rsrl's own statistics and processes run only on the newest versions.
LONG = $(addprefix tests/, test_examples.py test_docs.py release/test_examples.py core/test_cluster.py \
	agents/test_agent.py agents/test_aims.py agents/test_traps.py audit/test_breakdowns.py \
	audit/test_budget.py audit/test_calibration.py audit/test_comparison.py audit/test_ordinary.py \
	cli/test_cases.py cli/test_demo.py audit/test_ranking.py \
	cli/test_gate.py cli/test_hardening.py cli/test_own_environment.py cli/test_replay.py \
	cli/test_stress.py episodes/test_on_a_cluster.py episodes/test_splitting.py \
	studies/test_survival.py studies/sweeps/test_workers.py)
test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python -c "import simglucose"
	$(LOWEST_PYTEST) $(ON_GYMNASIUM_0) $(LONG:%=--ignore %)
	PYTHONPATH=$(abspath $(LOWEST))/gymnasium-1 $(LOWEST_PYTEST) $(ON_GYMNASIUM_0:%=--ignore %) \
		$(LONG:%=--ignore %)

# Other people's environments, on the oldest MuJoCo: Gymnasium-Robotics and Meta-World need that.
test-suites: $(SUITES)/installed
	PYTHONPATH=$(abspath $(SUITES)) $(BIN)/python -c "import gymnasium_robotics, highway_env"
	PYTHONPATH=$(abspath $(SUITES)) $(SHARING) $(BIN)/pytest -q --disable-warnings tests/suites

test-package: $(VENV)/installed
	$(SHARING) .ci/package $(abspath $(BIN))/python

$(VENV)/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

$(SUITES)/installed: $(VENV)/installed
	$(BIN)/pip install -q --no-deps --no-compile --upgrade --target $(@D) mujoco==3.3.0 \
		gymnasium-robotics==1.4.2 highway-env==1.12.2 pettingzoo pygame-ce absl-py etils glfw pyopengl
	touch $@

$(LOWEST)/installed: pyproject.toml
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(PYTHON) .ci/lowest.py > $(@D)/lowest.txt
	$(@D)/bin/pip install -q -c $(@D)/lowest.txt -e ".[simglucose,dask,tensorboard]" pytest psutil
	$(@D)/bin/pip install -q --no-deps --upgrade --target $(@D)/gymnasium-1 gymnasium==1.0.0
	touch $@
