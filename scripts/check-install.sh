#!/usr/bin/env bash
# Installs the last commit from a git URL and from its crate package, and runs the main job with each.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

git clone --quiet . "$work/clone"
(cd "$work/clone" && cargo package --quiet --locked --no-verify --target-dir "$work")
tar -xzf "$work"/package/*.crate -C "$work"

# Unoptimised, and sharing their dependencies: this checks what is shipped, not how fast it is.
install() {
  CARGO_PROFILE_DEV_OPT_LEVEL=0 cargo install --quiet --locked --debug --target-dir "$work/target" "$@"
}
install --root "$work/from-git" --git "file://$work/clone" hashring-operator
install --root "$work/from-package" --path "$work"/hashring-operator-*
rm -rf "$work"/{clone,target,hashring-operator-*}

for source in git package; do
  echo "Running the main job with the binary installed from $source"
  HASHRING=$work/from-$source/bin/hashring cargo test --quiet --locked --test operator -- --exact \
    main_job::scaling_from_six_to_nine_moves_a_third_to_the_new_pods_and_the_sidecar_follows |
    tee "$work/log"
  grep -q ' 1 passed' "$work/log"
done
