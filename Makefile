TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))

# The process tests mostly wait, so more of them run at once than there are cores.
TEST_THREADS ?= 4
SIMULATION := --profile simulation --package understudy-simulation --features understudy-simulation/paused-clock
CLIPPY := --workspace --locked --features understudy-simulation/paused-clock -- -D warnings
SANDBOX_PROGRAMS := $(TARGET)/sandbox-programs

.PHONY: help build release zookeeper last-release sandbox-programs lint test test-faults test-heavy simulate mutants local chaos bench-promotion
.PHONY: test-node test-extras lint-extras test-image test-installed
.PHONY: bench demo e2e e2e-ipv6 e2e-memory soak bench-cache bench-failover bench-memory generate

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "make %-16s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build the programs for development
	cargo build --workspace

release: ## Build the optimised programs
	cargo build --workspace --release

zookeeper:
	@e2e/zookeeper/install >/dev/null

# After `build`, whose dependencies it uses.
last-release: build
	@e2e/release/install >/dev/null

# On slow cores that also run Kubernetes, unoptimised members fall behind the tests' loads. The simulation's build has
# optimised most of the node already, and a release build would take many minutes. Its test clock is never paused here.
sandbox-programs: build
	cargo build $(SIMULATION) --package understudy-node --bin kv-node
	mkdir -p $(SANDBOX_PROGRAMS)
	ln -sf $(TARGET)/simulation/kv-node $(TARGET)/debug/kv-operator $(TARGET)/debug/kvctl $(SANDBOX_PROGRAMS)

lint: ## Check formatting and that the mutants apply, and run clippy, shellcheck and helm lint
	cargo fmt --all --check
	cargo clippy --all-targets $(CLIPPY)
	@# `--all-targets` leaves out the tests that `cargo test` does not run by default, and overrides `--test`.
	cargo clippy --test '*' $(CLIPPY)
	git grep -lE '^#!.*\bb?a?sh$$|^# shellcheck ' | xargs shellcheck --external-sources
	PATH="$$PATH:$$(command -v helm >/dev/null || e2e/sandbox/sandbox tools)" helm lint --strict charts/understudy
	e2e/sandbox/sandbox lint
	e2e/porcupine/install lint
	e2e/simulation/mutants/run --check

test: zookeeper last-release ## Run the unit, property, fuzz and process tests, and the simulation on fixed seeds
	cargo test --workspace --no-run
	@# The simulation is built in the time that the process tests spend waiting.
	nice -n 19 cargo test $(SIMULATION) --test seeds --test budget --no-run --quiet & \
		cargo test --workspace -- --test-threads $(TEST_THREADS); status=$$?; wait; exit $$status
	cargo test $(SIMULATION) --test seeds --test budget

test-node: ## Check a change to the node quickly: its unit, storage and scenario tests, with no ZooKeeper
	cargo test --package understudy-node

test-faults: zookeeper build ## Fill and fail disks, and run a short round of chaos; needs strace and user namespaces
	cargo test --workspace --test heavy -- --test-threads 2 disk_faults:: full_volumes::
	$(TARGET)/debug/understudy-lab chaos --faults 20

test-heavy: zookeeper release ## Run the process tests that need much data, on optimised programs
	E2E_PROGRAMS=$(TARGET)/release cargo test --workspace --test heavy -- --test-threads 2

simulate: ## Run SEEDS (1000) simulated clusters from the seed FIRST (0) on; SHAPE picks some; SEED replays one
	cargo run $(SIMULATION) -- $(SEEDS:%=--seeds %) $(FIRST:%=--first %) $(SEED:%=--replay %) $(if $(SHAPE),--shape '$(SHAPE)')

mutants: ## Plant each known bug, or ONLY those named, in a copy of the code, and show that the simulation catches it
	@e2e/simulation/mutants/run $(ONLY)

test-extras: zookeeper build ## Run the tests that need Chromium, Python packages or Docker, and install those
	cargo test --workspace --test extras --no-run
	python=$$(e2e/web-tools/install browser) && \
		E2E_PYTHON=$$python cargo test --workspace --test extras -- --test-threads 2 --skip compose::
	UNDERSTUDY_BIN_DIR=$(TARGET)/debug e2e/docker/engine cargo test --offline --workspace --test extras compose::

test-image: zookeeper ## Build the Dockerfile on a Docker engine of its own, and run the Compose test with that image
	cargo test --workspace --test extras --no-run
	env -u UNDERSTUDY_BIN_DIR e2e/docker/engine cargo test --offline --workspace --test extras compose::

test-installed: zookeeper ## Install the programs from packaged crates and from Git, and test them there
	e2e/installed

lint-extras: ## Type-check and lint the JavaScript and the Python
	e2e/web-tools/lint

local: zookeeper ## Run a cluster as plain processes, show a failover, and serve until Ctrl-C
	cargo build --workspace --no-default-features --features understudy-client/cli
	@$(TARGET)/debug/understudy-lab local

chaos: zookeeper release ## Inject FAULTS (200) random faults into real processes; SEED repeats a run
	$(TARGET)/release/understudy-lab chaos $(FAULTS:%=--faults %) $(SEED:%=--seed %)

bench: zookeeper release ## Measure against Redis, Valkey, etcd and the latest release, and redraw the figures in the docs; takes SECTIONS, RUNS and DURATION
	$(TARGET)/release/understudy-bench run $(SECTIONS) $(RUNS:%=--runs %) $(DURATION:%=--duration %)

bench-cache: zookeeper release ## Run a cache's load for DURATION (30m), and check that disk, memory and listings stay flat
	$(TARGET)/release/understudy-lab cache $(DURATION:%=--duration %)

bench-promotion: zookeeper release ## Time promotions with SIZE (2GiB) stored and with nothing, over RUNS (10) runs
	$(TARGET)/release/understudy-lab promotion $(SIZE:%=--size %) $(RUNS:%=--runs %)

demo: ## Install on a local Kubernetes, show a failover, and leave it running
	@demo/kubernetes

e2e: zookeeper last-release ## Run the Kubernetes tests in a new sandbox, or on the disposable cluster that CONTEXT names
ifdef CONTEXT
	python=$$(e2e/web-tools/install) && E2E_PYTHON=$$python UNDERSTUDY_CONTEXT=$(CONTEXT) \
		cargo test --workspace --test kubernetes -- --test-threads 1 --nocapture --skip sandbox::
else
	@$(MAKE) --no-print-directory sandbox-programs
	@e2e/s3/install >/dev/null
	cargo test --workspace --test processes -- --ignored kvctl::s3
	cargo test --workspace --test kubernetes --no-run
	python=$$(e2e/web-tools/install) && E2E_PYTHON=$$python UNDERSTUDY_BIN_DIR=$(SANDBOX_PROGRAMS) e2e/sandbox/once \
		cargo test --offline --workspace --test kubernetes -- --test-threads 1 --nocapture $(ONLY)
endif

e2e-ipv6: sandbox-programs ## Run the main Kubernetes test in a new sandbox that has IPv6 alone
	cargo test --workspace --test kubernetes --no-run
	SANDBOX_IP_FAMILY=6 UNDERSTUDY_BIN_DIR=$(SANDBOX_PROGRAMS) e2e/sandbox/once \
		cargo test --offline --workspace --test kubernetes -- --test-threads 1 --nocapture story::

e2e-memory: release ## Put a full load on pods that are limited to 256Mi, on optimised programs in a new sandbox
	cargo test --workspace --test kubernetes --no-run
	E2E_PROGRAMS=$(TARGET)/release UNDERSTUDY_BIN_DIR=$(TARGET)/release e2e/sandbox/once \
		cargo test --offline --workspace --test kubernetes -- --nocapture sandbox::memory::

soak: release ## Apply FAULTS (100) random faults in a row to one cluster in a new sandbox; takes SEED, and ONLY some kinds
	UNDERSTUDY_BIN_DIR=$(TARGET)/release e2e/sandbox/once $(TARGET)/release/understudy-lab soak \
		$(FAULTS:%=--faults %) $(SEED:%=--seed %) $(ONLY:%=--only %)

bench-failover: release ## Time failovers in a new sandbox over RUNS (10) runs, and then run bench-promotion
	UNDERSTUDY_BIN_DIR=$(TARGET)/release e2e/sandbox/once $(TARGET)/release/understudy-lab failover $(RUNS:%=--runs %)
	$(MAKE) bench-promotion

bench-memory: release ## Measure the operator's memory with ten clusters, in a new sandbox
	UNDERSTUDY_BIN_DIR=$(TARGET)/release e2e/sandbox/once $(TARGET)/release/understudy-lab memory

generate: ## Write the CRD, the plain install and docs/kvcluster.md from their sources; needs helm
	UNDERSTUDY_GENERATE=1 cargo test --workspace --test generated
