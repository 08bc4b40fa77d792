# The images are $(IMAGE_PREFIX)/keyfold-operator:$(IMAGE_TAG) and $(IMAGE_PREFIX)/keyfold-agent:$(IMAGE_TAG).
IMAGE_PREFIX ?= localhost
IMAGE_TAG ?= $(shell sed -n 's/^appVersion: //p' charts/keyfold/Chart.yaml)
SHELL_SCRIPTS = $(shell grep -rlE '^.!/usr/bin/env bash' .ci scripts e2e examples)

.PHONY: demo help test vectors crash simulate installs grpc-java lint advisories services clients modules conformance e2e e2e-crash e2e-upgrade e2e-mirror zones alerts losses bench fuzz dist images generate

demo: ## Seal a file, rotate its key and open the file again, with no cluster
	@scripts/need rust softhsm curl
	cargo build --locked --workspace --bins
	@scripts/demo target/debug/keyfold

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile

test: ## Run every test that needs no cluster
	@scripts/need rust softhsm curl python promtool jq openssl java ssh-keygen age modules node jose
	cargo test --locked --workspace
ifdef VECTORS
	$(MAKE) vectors
endif

# VECTORS is a folder with Wycheproof's files in wycheproof/ and NIST's in nist/: see CONTRIBUTING.md.
vectors: ## Test the primitives against the published vectors in VECTORS=FOLDER
	@scripts/need rust softhsm
	KEYFOLD_VECTORS="$(abspath $(or $(VECTORS),$(error set VECTORS to the folder of published vectors)))" \
		cargo test --locked --workspace --test vectors

# `make test` runs a sample of each of these two.
crash: ## Kill each command at each of its writes, and fill the disk there
	@scripts/need rust softhsm curl
	KEYFOLD_CRASH_ALL=1 cargo test --locked --workspace --test crash -- --nocapture --test-threads 4

SCHEDULES ?= 1000000
simulate: ## Simulate the controllers for SCHEDULES=1000000 schedules
	@scripts/need rust
	KEYFOLD_SCHEDULES=$(SCHEDULES) cargo test --locked --release --workspace --test simulation -- --nocapture

installs: ## Install the command from a clone and from the archive, and follow the tutorial with each
	@scripts/need rust softhsm curl python
	cargo test --locked --workspace --test installs -- --test-threads 1

grpc-java: ## Call the socket with grpc-java, which comes from Maven
	@scripts/need rust softhsm curl java mvn
	mvn --quiet --batch-mode --file cli/tests/java dependency:copy-dependencies -DoutputDirectory="$(abspath target/grpc-java)"
	cargo test --locked --workspace --test grpc_java

lint: ## Check formatting, lints, licences and the Rust documentation
	@scripts/need rust g++ lint python shellcheck go java cargo-deny actionlint
	cargo fmt --all --check
	cargo clippy --locked --workspace --features keyfold-fuzz/fuzzer --lib --bins --tests -- -D warnings
	@# `--tests` leaves out the suites that `make test` does not run, and overrides any `--test`.
	cargo clippy --locked --workspace --features keyfold-fuzz/fuzzer --test '*' -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --no-deps
	target/tools/cargo-deny --locked check licenses bans sources
	! cargo tree --locked --package keyfold-agent --edges normal --prefix none | grep -E '^(age|aws-sdk-kms|keyfold-protectors|object_store) '
	shellcheck $(SHELL_SCRIPTS)
	target/tools/actionlint
	target/venv/bin/ruff check --quiet
	target/venv/bin/ruff format --quiet --check
	target/venv/bin/mypy --strict --cache-dir target/mypy examples e2e/traffic.py
	javac -Xlint:all -Werror -d target/java examples/Envelope.java
	go vet examples/envelope.go
	"$$(e2e/cluster/build helm)/helm" lint --strict --kube-version 1.30.0 charts/keyfold \
		--set monitoring.podMonitors=true,monitoring.rules=true,monitoring.dashboard=true,networkPolicy.enabled=true
	test -z "$$(gofmt -l e2e examples)"
	cd e2e/go && go vet ./... && go run ./kindconfig ../../kind-config.yaml

advisories: ## Check the dependencies against the RustSec database, which needs a network
	@scripts/need rust cargo-deny
	target/tools/cargo-deny --locked check advisories

services: ## Run the tests that need a server from conda-forge
	@scripts/need rust softhsm curl python openssl modules new-p11-kit vault seaweedfs
	cargo test --locked --workspace --test services -- --test-threads 4

clients: ## Use OpenTofu, cosign and sops against keyfold dev
	@scripts/need rust softhsm curl opentofu cosign sops vault
	cargo test --locked --workspace --test clients

# `make services` runs a sample of this.
losses: ## Kill an install and restore it from its mirror, 100 times
	@scripts/need rust softhsm curl seaweedfs
	KEYFOLD_LOSSES=100 cargo test --locked --workspace --test services -- mirror::losses --nocapture

modules: ## Run the conformance suite on every PKCS#11 module that can be had, Kryoptic too
	@scripts/need rust softhsm curl modules new-p11-kit kryoptic
	cargo test --locked --workspace --test dev --test services --test kryoptic -- modules:: p11_kit:: kryoptic

# ENTRY is a JSON object with any further fields of the entry in `hsms`.
conformance: export KEYFOLD_HSM_ENTRY = $(or $(ENTRY),{})
conformance: export KEYFOLD_HSM_MODULE = $(abspath $(or $(MODULE),$(error set MODULE to the path of the library)))
conformance: export KEYFOLD_HSM_TOKEN = $(or $(TOKEN),$(error set TOKEN to the label of the token))
conformance: export KEYFOLD_HSM_PIN_FILE = $(abspath $(or $(PIN_FILE),$(error set PIN_FILE to a file with the PIN)))
conformance: ## Run the conformance suite on your MODULE=LIBRARY, TOKEN=LABEL and PIN_FILE=FILE
	@scripts/need rust curl
	cargo test --locked --workspace --test conformance -- --nocapture

e2e: ## Run the suite on a real cluster, and then upgrade the first release and roll it back
	e2e/run
	SUITE=rollback e2e/run --nocapture

zones: ## Lose zones, networks and the API server, upgrade, and watch with a real Prometheus
	SUITE=zones e2e/run --nocapture
	SUITE=rollback e2e/run --nocapture
	SUITE=monitoring e2e/run --nocapture
	$(MAKE) alerts

# The tests mostly wait, for up to half an hour, so they all run at once.
alerts: ## Cause each alert that needs no cluster, and see it fire in a real Prometheus
	@scripts/need rust softhsm curl prometheus vault
	cargo test --locked --workspace --test alerts -- --nocapture --test-threads 16

e2e-crash: ## Delete the operator's pod by force 50 times while it starts
	SUITE=restarts e2e/run --nocapture

e2e-upgrade: ## Move an install of the first release to Vault, and recover it with the recovery key
	SUITE=upgrade e2e/run --nocapture

e2e-mirror: ## Lose a cluster and restore it from a mirror, and then fail over from it and back
	SUITE=mirror e2e/run --nocapture

# A missed goal fails it, but only after every figure is printed.
bench: ## Measure speed and memory against their goals
	@scripts/need rust softhsm curl age seaweedfs vault
	scripts/binaries target/binaries keyfold-empty-server
	cargo build --locked --release --workspace --bin keyfold-bench
	status=0; \
	target/release/keyfold-bench target/binaries/keyfold-agent || status=1; \
	for suite in pod revocation scale; do SUITE=$$suite e2e/run --nocapture || status=1; done; \
	exit $$status

fuzz: ## Fuzz every parser for ten minutes
	@scripts/need rust g++
	scripts/fuzz

dist: ## Build the archive of the keyfold command
	@scripts/need rust
	@scripts/dist

images: ## Build the two container images
	docker build --target operator --tag $(IMAGE_PREFIX)/keyfold-operator:$(IMAGE_TAG) .
	docker build --target agent --tag $(IMAGE_PREFIX)/keyfold-agent:$(IMAGE_TAG) .

generate: ## Write the CRDs, the OpenAPI document and the chart's copies of files
	cargo build --locked --workspace --bins
	target/debug/keyfold-operator crds crds
	target/debug/keyfold-openapi >proto/openapi.json
	cp crds/*.yaml charts/keyfold/definitions/
	cp config/alerts.yaml config/dashboard.json charts/keyfold/monitoring/
