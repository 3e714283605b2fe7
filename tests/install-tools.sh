#!/usr/bin/env bash
# Installs the real servers and clients that the tests and benchmarks run against.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/hashring-operator
PATH=$PATH:/usr/sbin

missing=()
for pair in buildah:buildah chromium:chromium curl:curl git:git h2load:nghttp2-client haproxy:haproxy ip:iproute2 jq:jq \
  memcached:memcached nginx:nginx-light nghttpd:nghttp2-server npm:npm nutcracker:nutcracker openssl:openssl promtool:prometheus \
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

keyv=(keyv@5.6.0 @keyv/redis@5.1.6)
if [[ $(cat "$cache/keyv/versions" 2>/dev/null) != "${keyv[*]}" ]]; then
  echo "Installing Keyv into $cache/keyv"
  npm install --prefix "$cache/keyv" --no-audit --no-fund --ignore-scripts --loglevel=error "${keyv[@]}" >/dev/null
  echo "${keyv[*]}" >"$cache/keyv/versions"
fi

# Servers with commands that are newer than the proxy's table, which Debian's Redis does not have.
for server in redis-server=8.6.2 valkey-server=9.1.0; do
  name=${server%=*}
  if ! compgen -G "$cache/$name/conda-meta/${server/=/-}-*" >/dev/null; then
    if ! command -v micromamba >/dev/null; then
      echo "Install micromamba, for conda-forge's $server, and run this again" >&2
      exit 1
    fi
    echo "Installing $server into $cache/$name"
    micromamba create --yes --quiet --prefix "$cache/$name" --override-channels --channel conda-forge "$server" >/dev/null
  fi
done
