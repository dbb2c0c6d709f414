VENV := target/venv
PYTHON := $(VENV)/bin/python

.PHONY: demo load bench-archive test smoke lint

# Runs the same events through hmhybrid and straight on PostgreSQL.
demo:
	scripts/with-postgres cargo run --release -p hmhybrid -- demo

# Starts the Compose stack, and runs each workload against it. The stack stays up.
WORKLOADS ?= read update monitor tpcc
load:
	scripts/compose-load "$(WORKLOADS)" $(BENCH_FLAGS)

# Times 20 archive queries behind a delaying device, under the scheduler and under its baseline.
bench-archive:
	scripts/with-postgres cargo bench -p hmhybrid-tests --bench archive_queries

test: $(VENV)/test.installed
	HMHYBRID_PYTHON="$(CURDIR)/$(PYTHON)" scripts/with-locale scripts/with-postgres \
		scripts/with-redis scripts/with-clients cargo test --workspace --no-fail-fast

# Runs the Compose stack and the testcontainers path on stand-ins for the base images.
smoke:
	scripts/compose-smoke

lint: $(VENV)/lint.installed
	cargo fmt --all --check
	cargo clippy --workspace --all-targets -- -D warnings
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy --config-file examples/python/pyproject.toml examples/python

$(VENV)/%.installed: scripts/requirements-%.txt | $(VENV)/created
	$(PYTHON) -m pip install --quiet --disable-pip-version-check --requirement $<
	touch $@

$(VENV)/created:
	scripts/make-venv $(VENV)
	touch $@
