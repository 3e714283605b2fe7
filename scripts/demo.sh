#!/usr/bin/env bash
# Installs the chart on a local control plane, scales a StatefulSet from 6 pods to 9 and back, and
# shows what its ring does. With KEEP=1 everything stays up at the end, until Ctrl-C.
set -euo pipefail
cd "$(dirname "$0")/.."

keys=(user:1 user:2 user:3 user:4 user:5 user:6)
patience_seconds=300

bold="" plain=""
if [[ -t 1 && -z ${NO_COLOR:-} ]]; then bold=$'\e[1m' plain=$'\e[0m'; fi
step() { printf '\n%s== %s%s\n' "$bold" "$*" "$plain"; }
show() { printf '\n$ %s\n' "$*" && "$@"; }

# These see only the demo's own home and kubeconfig, never the user's.
kubectl() { "${isolated[@]}" "$tools/kubectl" "$@"; }
helm() { "${isolated[@]}" "$tools/helm" "$@"; }
hashring() { "${isolated[@]}" "$binary" "$@"; }

build() {
  step "Building (a first run takes about 15 minutes on two cores; later ones, seconds)"
  if ! command -v cargo >/dev/null; then
    echo "Rust is needed to build hashring: see https://rustup.rs" >&2
    exit 1
  fi
  tools=$(tests/cluster/build.sh)
  binary=$(cargo build --locked --bin hashring --message-format=json-render-diagnostics |
    sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
}

clean_up() {
  local status=$? pid
  set +e
  trap '' INT TERM HUP PIPE
  if ((status > 0 && status < 128)); then tail -n 20 "$state"/*.log >&2; fi
  for pid in $(jobs -p); do kill "$pid" 2>/dev/null; done
  wait
  rm -rf "$state"
  echo "Stopped the cluster and removed its files." >&2
}

# wait_until WHAT COMMAND...
wait_until() {
  local what=$1 deadline=$((SECONDS + patience_seconds)) pid
  shift
  echo "Waiting until $what"
  until "$@"; do
    for pid in $started; do
      kill -0 "$pid" 2>/dev/null || { echo "A process ended before $what." >&2 && exit 1; }
    done
    ((SECONDS < deadline)) || { echo "Gave up waiting until $what." >&2 && exit 1; }
    sleep 0.1
  done
}

start_cluster() {
  step "Starting etcd, kube-apiserver, kube-controller-manager and kube-scheduler"
  echo "The nodes are simulated, so no container runs: the operator and the sidecar are local processes."
  # The cluster stops when this pipe closes, however this script ends.
  mkfifo "$state/lifeline"
  "$tools/localcluster" up <"$state/lifeline" >"$state/cluster.json" 2>"$state/cluster.log" &
  started=$!
  exec 3>"$state/lifeline"
  wait_until "the control plane is ready" test -s "$state/cluster.json"
  kubeconfig=$(sed 's/.*"kubeconfig":"\([^"]*\)".*/\1/' "$state/cluster.json")
  isolated=(env -i HOME="$state" KUBECONFIG="$kubeconfig" TERM="${TERM:-dumb}" ${NO_COLOR:+NO_COLOR=1})
  show kubectl get nodes --label-columns topology.kubernetes.io/zone
}

# start_as_pod NAME NAMESPACE SERVICE_ACCOUNT ARGUMENT...: runs hashring with that account's rights.
start_as_pod() {
  local name=$1 namespace=$2 account=$3 config=$state/$1.kubeconfig token
  shift 3
  token=$(kubectl create token "$account" --namespace "$namespace" --duration 720h)
  cp "$kubeconfig" "$config"
  kubectl --kubeconfig "$config" config set-credentials "$account" --token "$token" >/dev/null
  kubectl --kubeconfig "$config" config set-context --current --user "$account" --namespace "$namespace" >/dev/null
  "${isolated[@]}" KUBECONFIG="$config" POD_NAME="$name" POD_NAMESPACE="$namespace" \
    "$binary" "$@" --admin-listen=127.0.0.1:0 >"$state/$name.log" 2>&1 3>&- &
  started="$started $!"
}

install_operator() {
  step "Installing the chart"
  show helm install hashring-operator charts/hashring-operator \
    --namespace hashring-system --create-namespace --wait | sed '/^NOTES:/,$d'
  local args
  args=$(kubectl get deployment hashring-operator --namespace hashring-system \
    --output 'jsonpath={.spec.template.spec.containers[0].args[*]}')
  # shellcheck disable=SC2086 # One word for each argument.
  start_as_pod operator hashring-system hashring-operator $args
}

start_sidecar() {
  start_as_pod sidecar default cache-client sidecar --ring=cache --listen=127.0.0.1:0
  wait_until "the sidecar listens" grep -qs "listener=lookup" "$state/sidecar.log"
  sidecar=$(sed -n 's/.*listener=lookup address=\([0-9.:]*\).*/\1/p' "$state/sidecar.log")
}

# The body of a GET from the sidecar. Bash's own sockets save needing curl.
from_sidecar() (
  exec 4<>"/dev/tcp/${sidecar%:*}/${sidecar#*:}"
  printf 'GET %s HTTP/1.0\r\nHost: %s\r\n\r\n' "$1" "$sidecar" >&4
  sed $'1,/^\r$/d' <&4
)

sidecar_has_revision() {
  [[ $(from_sidecar "/v1/lookup?key=${keys[0]}") == *"\"revision\":$1"[!0-9]* ]]
}

# "cache-4 (zone-b)" for each replica of a key.
replicas_of() {
  from_sidecar "/v1/lookup?key=$1" | sed 's/.*"replicas":\[//; s/}].*//' | tr '{' '\n' |
    sed -n 's/.*"name":"\([^"]*\)".*"zone":"\([^"]*\)".*/\1 (\2)/p' | paste -s -
}

show_ring_of() {
  local members=$1 revision key
  echo "Waiting until the ring has $members members"
  kubectl wait hashring/cache --timeout "${patience_seconds}s" \
    --for "jsonpath={.status.members}=$members" >/dev/null
  revision=$(kubectl get hashring cache --output 'jsonpath={.status.revision}')
  wait_until "the sidecar has revision $revision" sidecar_has_revision "$revision"

  show kubectl get hashring cache
  show hashring status cache
  printf '\nReplicas, primary first, from http://%s/v1/lookup?key=KEY\n' "$sidecar"
  for key in "${keys[@]}"; do
    printf '  %s\t%s\n' "$key" "$(replicas_of "$key")"
  done
}

scale_to() {
  step "Scaling to $1 pods"
  show kubectl scale statefulset cache --replicas "$1"
  show_ring_of "$1"
}

stay_up() {
  step "Staying up until Ctrl-C"
  cat <<TEXT
The sidecar's web page: http://$sidecar/
In another terminal:

  export KUBECONFIG=$(printf %q "$kubeconfig")
  export PATH=$(printf %q "$tools:${binary%/*}"):\$PATH
  kubectl scale statefulset cache --replicas 12
  hashring status cache --watch
TEXT
  wait
}

build
state=$(mktemp -d)
trap clean_up EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 141' PIPE
trap 'exit 143' TERM

start_cluster
install_operator
step "Creating 6 pods in three zones, their ring with 3 replicas, and a client"
show kubectl apply -f deploy/examples/statefulset.yaml -f deploy/examples/client.yaml
start_sidecar
show_ring_of 6
scale_to 9
scale_to 6
if [[ ${KEEP:-0} != 0 ]]; then stay_up; fi
