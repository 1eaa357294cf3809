# The daily commands. CONTRIBUTING.md says when to use which.

set positional-arguments := true

# List these commands
help:
    @{{ just_executable() }} --list --unsorted

# Format the Rust and Go code
fmt:
    cargo fmt --all
    cargo fmt --manifest-path fuzz/Cargo.toml
    gofmt -w compat-tests

# Run clippy and go vet
lint:
    cargo clippy --locked --workspace --all-targets -- -D warnings
    go vet -C compat-tests ./...

# Run the Rust tests, or those whose names contain a filter
test *arguments:
    cargo test --workspace "$@"

# Test the library without its default features
test-minimal:
    cargo test --locked --no-default-features --test without_sled --config profile.dev.package.chainfire.opt-level=0

# Build the API docs with private items, and fail on any warning
doc *arguments:
    RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --no-deps --document-private-items "$@"

# Check the dependencies' licences, sources and advisories
deny:
    scripts/check-dependencies

# Add new public items and flags to the listings in tests/promises
update-promises:
    UPDATE_PROMISES=1 cargo test --workspace --test promises

# Run the compatibility suites, or the named ones
compat *arguments:
    scripts/compat "$@"

# Run the deterministic simulation over a range of seeds
simulate *arguments:
    scripts/simulate "$@"

# Measure a release build beside etcd
bench *arguments:
    scripts/bench "$@"

# Run three local members until Ctrl-C
cluster *arguments:
    scripts/cluster "$@"

# Run everything that CI runs
ci:
    .ci/run
