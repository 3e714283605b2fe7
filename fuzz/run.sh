#!/usr/bin/env bash
# Runs libFuzzer on the cache proxies' parsers: fuzz/run.sh [SECONDS]
# They have no unsafe code, so coverage is enough: stable Rust and a C++ compiler, no sanitizer.
set -euo pipefail
cd "$(dirname "$0")"

export RUSTFLAGS="-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
  -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
  -Cllvm-args=-sanitizer-coverage-trace-compares"
mkdir -p corpus
# Naming the target keeps those flags off the build scripts.
cargo run --release --target "$(rustc --print host-tuple)" -- \
  corpus -dict=cache_protocols.dict -max_len=2048 -max_total_time="${1:-60}"
