#!/usr/bin/env bash
# Installs the real servers and clients that the tests and benchmarks run against.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/hashring-operator
PATH=$PATH:/usr/sbin

missing=()
for pair in buildah:buildah chromium:chromium curl:curl git:git haproxy:haproxy ip:iproute2 jq:jq \
  memcached:memcached nginx:nginx-light npm:npm nutcracker:nutcracker promtool:prometheus \
  redis-cli:redis-tools redis-server:redis-server socat:socat strace:strace time:time tinyproxy:tinyproxy-bin \
  unshare:util-linux wrk:wrk; do
  type -P "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
done
python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)

if ((${#missing[@]})); then
  if ! command -v apt-get >/dev/null; then
    echo "Install these packages (Debian's names) and run this again: ${missing[*]}" >&2
    exit 1
  fi
  echo "Installing with apt-get: ${missing[*]}"
  as_root=(env DEBIAN_FRONTEND=noninteractive)
  ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
  "${as_root[@]}" apt-get -qq update
  "${as_root[@]}" apt-get -qq install -y --no-install-recommends "${missing[@]}" fonts-dejavu-core >/dev/null
fi

if ! cmp -s "$here/requirements.txt" "$cache/venv/requirements.txt"; then
  echo "Installing Python clients into $cache/venv"
  python3 -m venv "$cache/venv"
  "$cache/venv/bin/pip" install --quiet --requirement "$here/requirements.txt"
  cp "$here/requirements.txt" "$cache/venv/"
fi
