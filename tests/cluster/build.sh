#!/usr/bin/env bash
# Builds the local control plane, once for each version of its sources, and prints the folder that
# holds localcluster, kubectl, helm and the servers.
set -euo pipefail
cd "$(dirname "$0")"
export LC_ALL=C

digest() { if command -v sha256sum >/dev/null; then sha256sum; else shasum -a 256; fi; }
module_version() { awk -v module="$1" '$1 == module { print $2; exit }' go.mod; }

cache=${XDG_CACHE_HOME:-$HOME/.cache}/hashring-operator
bin=$cache/cluster-$(cat build.sh go.mod go.sum ./*.go | digest | cut -c1-16)

build() {
  if ! command -v go >/dev/null; then
    echo "Go is needed to build the local control plane: see https://go.dev/doc/install" >&2
    exit 1
  fi
  local kubernetes major minor
  kubernetes=$(module_version k8s.io/kubernetes)
  IFS=. read -r major minor _ <<<"${kubernetes#v}"
  echo "Building Kubernetes $kubernetes, etcd and Helm (about 9 minutes on two cores the first time)"

  partial=$bin/partial.$$
  trap 'rm -f "$partial"' EXIT
  CGO_ENABLED=0 go build -o "$partial" -ldflags "-s -w
    -X k8s.io/component-base/version.gitVersion=$kubernetes
    -X k8s.io/component-base/version.gitMajor=$major
    -X k8s.io/component-base/version.gitMinor=$minor
    -X k8s.io/client-go/pkg/version.gitVersion=$kubernetes
    -X helm.sh/helm/v4/internal/version.version=$(module_version helm.sh/helm/v4)" .
  for program in etcd helm kube-apiserver kube-controller-manager kube-scheduler kubectl; do
    ln -sf localcluster "$bin/$program"
  done
  # Last and by a rename, so that a folder with the binary in it is complete.
  mv "$partial" "$bin/localcluster"
}

if [[ ! -x $bin/localcluster ]]; then
  mkdir -p "$bin"
  # The lock only saves duplicate work, so a system without flock goes without.
  exec 9>"$cache/cluster.lock"
  if command -v flock >/dev/null && ! flock --nonblock 9; then
    echo "Waiting for another build of the local control plane" >&2
    flock 9
  fi
  [[ -x $bin/localcluster ]] || build >&2
fi
echo "$bin"
