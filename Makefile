# Each target but docker-test first builds or completes .venv. PYTHON=... chooses the interpreter.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin
RANKS ?= 2

.PHONY: demo test docs bench docker-test

demo:
	@scripts/make_venv.sh dolfinx demos
	$(BIN)/mpirun -n $(RANKS) python demos/poisson.py

test:
	@scripts/make_venv.sh dolfinx test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n 2 --dist loadfile

docs:
	@scripts/make_venv.sh dolfinx docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

bench:
	@scripts/make_venv.sh dolfinx demos bench
	$(BIN)/python benchmarks/run.py $(if $(REVISION),--revision $(REVISION))
	$(BIN)/python benchmarks/transport.py

docker-test:
	docker/test.sh
