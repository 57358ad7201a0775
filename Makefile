# Every target makes its own virtual environment; it needs only Python 3.11+, make and the package index.
PYTHON ?= python3
VENV ?= .venv
PEERS ?= .venv-peers
RESULTS ?= results
# Each is a version or a path. The newest is pyenv's if it has one, else one that uv finds.
LOWEST_PYTHON ?= 3.11
NEWEST_PYTHON ?= $(or $(lastword $(sort $(wildcard $(HOME)/.pyenv/versions/3.1[2-9].*))),>=3.12)
RUN = $(VENV)/bin/python
INSTALL = $(RUN) -m pip install --quiet --no-compile
WITHIN_DEV = cohorts docs imaging
UV = .venv-uv/bin/uv --no-python-downloads
PYTEST = -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)
# Installs skip byte-compiling, so Python must be free to keep what it compiles on first import.
unexport PYTHONDONTWRITEBYTECODE

option = $(if $($(1)),--$(2) "$($(1))")
DATA_OPTION = $(call option,DATA,data)
SWEEP = --out "$(RESULTS)" $(if $(filter-out 0,$(FULL)),--full) $(call option,METHODS,methods) \
	$(call option,SEEDS,seeds) $(call option,EPOCHS,epochs) $(call option,SHARD,shard) $(ARGS)
SEARCH = $(SWEEP) $(DATA_OPTION) $(call option,COHORTS,cohorts) $(call option,TRIALS,trials)

.PHONY: demo test versions lowest newest lint docs sim tabular imaging tcga neutral defaults coverage bench

demo: $(VENV)/.with-cohorts
	$(RUN) -m experiments.demo --out "$(RESULTS)" $(DATA_OPTION)

test: $(VENV)/.with-dev
	$(RUN) $(PYTEST)

versions: lowest newest

# What users install is held at its floor. The tools that test it are the newest that fit.
lowest: .venv-uv/.ready
	$(UV) venv --clear --seed --python "$(LOWEST_PYTHON)" .venv-$@
	$(UV) pip compile --quiet --python .venv-$@ --resolution lowest-direct pyproject.toml \
		--extra cohorts --extra imaging --extra s3 > .venv-$@/floors.txt
	$(UV) pip install --quiet --python .venv-$@ --constraints .venv-$@/floors.txt --editable ".[dev,s3-tests]"
	.venv-$@/bin/python $(PYTEST)

newest: .venv-uv/.ready
	$(UV) venv --clear --seed --python "$(NEWEST_PYTHON)" .venv-$@
	$(UV) pip install --quiet --python .venv-$@ --upgrade --editable ".[dev,s3-tests]"
	.venv-$@/bin/python $(PYTEST)

lint: $(VENV)/.with-dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-cache --no-logo

docs: $(VENV)/.with-docs
	NO_MKDOCS_2_WARNING=1 $(RUN) -m mkdocs build

sim: $(VENV)/.with-cohorts
	$(RUN) -m experiments.simulation $(SWEEP)

tabular: $(VENV)/.with-cohorts
	$(RUN) -m experiments.tabular $(SEARCH)

# The digit trial, unless a variable asks for the paper's cohorts or their phantoms.
SCANS = $(if $(filter-out 0,$(DIGITS)),,$(DATA)$(COHORTS)$(TRIALS)$(filter-out 0,$(PHANTOMS)))
imaging: $(VENV)/.with-imaging
	$(RUN) -m experiments.$(if $(SCANS),imaging $(SEARCH),digits $(SWEEP)) $(call option,WEIGHTS,weights)

tcga neutral: $(VENV)/.with-cohorts
	$(RUN) -m experiments.$@ --out "$(RESULTS)" $(DATA_OPTION) $(call option,COHORTS,cohorts) \
		$(call option,SHARD,shard) $(ARGS)

defaults: $(VENV)/.with-cohorts $(PEERS)/.ready
	$(RUN) -m experiments.defaults $(SWEEP) $(DATA_OPTION) --peers "$(PEERS)/bin/python"

coverage: $(VENV)/.with-cohorts
	$(RUN) -m experiments.coverage $(SWEEP)

bench: $(VENV)/.with-cohorts $(PEERS)/.ready
	$(RUN) -m experiments.bench --out "$(RESULTS)" --peers "$(PEERS)/bin/python" $(DATA_OPTION) $(ARGS)

$(RUN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(RUN)
	$(INSTALL) --editable ".[$*]"
	touch $@ $(if $(filter dev,$*),$(addprefix $(VENV)/.with-,$(WITHIN_DEV)))

# The peers pin older releases of pandas and bring PyTorch, so they live apart.
$(PEERS)/.ready: experiments/peers/requirements.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet --requirement $<
	touch $@

# pip cannot ask for the lowest versions.
.venv-uv/.ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet uv
	touch $@
