# Each target but docker-test first builds or completes .venv. PYTHON=... chooses the interpreter.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin
RANKS ?= 2

.PHONY: demo test bench docker-test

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

bench:
	@scripts/make_venv.sh dolfinx demos bench
	$(BIN)/python benchmarks/run.py
	$(BIN)/python benchmarks/transport.py

docker-test:
	docker/test.sh
