#!/usr/bin/env bash
# Checks the page's scripts against their JSDoc types.
set -euo pipefail
version=7.1.2
here=$(cd "$(dirname "$0")" && pwd)
tools=${XDG_CACHE_HOME:-$HOME/.cache}/hashring-operator/typescript-$version
tsc=$tools/node_modules/.bin/tsc

if [[ ! -x $tsc ]]; then
  npm install --prefix "$tools" --no-audit --no-fund --ignore-scripts --loglevel=error "typescript@$version"
fi
"$tsc" --noEmit --allowJs --checkJs --strict --noUnusedLocals --target es2023 --module es2022 "$here"/page/*.js
