# Each target sets up what it needs in .venv, so each works alone on a fresh clone.
RUN = PATH="$$PWD/.venv/bin:$$PATH" OMP_NUM_THREADS=1

.PHONY: demo test test-quick test-extended test-all docs pictures lint lowest figures benchmark
.NOTPARALLEL:

demo:
	@scripts/setup.sh
	.venv/bin/fem-crista run demos/paper_crista.toml -o results/demo --force

test:
	@scripts/setup.sh test docs
	$(RUN) .venv/bin/python -m pytest -n 2 --dist worksteal -m "not extended"

test-quick:
	@scripts/setup.sh test
	$(RUN) .venv/bin/python -m pytest -n 2 --dist worksteal -m "not extended" @tests/quick.txt

test-extended:
	@scripts/setup.sh test docs
	$(RUN) .venv/bin/python -m pytest -n 2 --dist worksteal -m extended

test-all:
	@scripts/setup.sh test docs
	$(RUN) .venv/bin/python -m pytest -n 2 --dist worksteal

docs:
	@scripts/setup.sh docs
	.venv/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs
	@echo "Open build/docs/index.html"

pictures:
	@scripts/setup.sh
	$(RUN) .venv/bin/python scripts/make_pictures.py $(DEMOS)

lint:
	@scripts/setup.sh lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

# Tests with the lowest versions that pyproject.toml allows, in an environment of its own.
lowest:
	@scripts/setup.sh
	.venv/bin/python scripts/lowest.py $(FOLDER)

figures:
	@scripts/setup.sh
	$(RUN) .venv/bin/python demos/paper_figures.py

benchmark:
	@scripts/setup.sh
	$(RUN) .venv/bin/python benchmarks/run.py
