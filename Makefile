PYTHON_BIN := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/hashring-operator/venv/bin
TARGET := $(or $(CARGO_TARGET_DIR),target)

.PHONY: demo test test-pure test-image lint generate bench tools

demo:
	@scripts/demo.sh

test: tools
	@echo "Building the tests (a few minutes the first time)"
	cargo test --locked --no-fail-fast

test-pure:
	cargo test --locked --lib -- --skip exhaustively --skip no_sequence_of_events

# buildah needs root to run the operator as another user.
test-image: tools
	cargo test --locked --test image $(if $(filter 0,$(shell id -u)),,--config 'target."cfg(unix)".runner="sudo -E"')

lint: tools
	cargo fmt --check
	cargo clippy --locked --all-targets --test image -- -D warnings
	cargo clippy --locked --no-default-features -- -D warnings
	RUSTDOCFLAGS=-Dwarnings cargo doc --locked --no-deps --no-default-features
	test -z "$$(gofmt -l tests benches)"
	cd tests/cluster && CGO_ENABLED=0 go vet ./...
	CGO_ENABLED=0 go vet benches/cache_proxy/load.go
	"$$(tests/cluster/build.sh)/helm" lint --strict charts/hashring-operator
	$(PYTHON_BIN)/ruff check .
	$(PYTHON_BIN)/ruff format --check --exclude '*.md' .
	$(PYTHON_BIN)/mypy --strict --cache-dir $(TARGET)/mypy benches/*.py examples/*.py scripts/*.py
	$(PYTHON_BIN)/python scripts/check_imports.py
	src/view/web/check.sh
	scripts/generate.sh --check

generate:
	scripts/generate.sh

bench: tools
	$(PYTHON_BIN)/pip install --quiet --requirement benches/requirements.txt
	cargo bench --locked --bench lookup --bench operator
	$(PYTHON_BIN)/python benches/planning.py $(TARGET)/release/hashring
	$(PYTHON_BIN)/python benches/http_proxy.py $(TARGET)/release/hashring
	$(PYTHON_BIN)/python benches/cache_proxy.py $(TARGET)/release/hashring
	$(PYTHON_BIN)/python benches/memory.py $(TARGET)/release/hashring

tools:
	@tests/install-tools.sh
	@tests/cluster/build.sh >/dev/null
