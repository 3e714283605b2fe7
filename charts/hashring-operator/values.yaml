image:
  # No image is published. Build one from the checkout, then push it or load it onto the nodes:
  #   docker build -t hashring-operator:0.1.0 .
  repository: hashring-operator
  # The chart's appVersion when empty.
  tag: ""
  # Wins over the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Names every object. Derived from the release name when empty.
fullnameOverride: ""

crds:
  # Install and upgrade the HashRing CRD. Uninstalling always keeps it, and so every ring.
  # Turn this off for a second release in one cluster.
  enabled: true

# One replica leads and the others stand by.
replicas: 2
leaderElection:
  enabled: true
  # How long a dead leader delays its successor.
  leaseDuration: 15s

# Confine the operator to these namespaces, which must exist, with a Role in each.
# Empty means the whole cluster.
watchNamespaces: []

# Read Node labels, which topology keys other than the zone need. It is the only cluster-wide right
# that a confined operator has.
nodeLabels: true

rbac:
  # Create the operator's roles and bindings.
  create: true
  # Let the operator resize StatefulSets, for a HashRing's spec.scale.
  scaleStatefulSets: false
  # Add HashRings to the built-in view, edit and admin roles.
  aggregate: true

admissionPolicy:
  # Have the API server keep the operator from writing ConfigMaps and ControllerRevisions that are
  # not a ring's. When unset, it is on unless watchNamespaces is set.
  enabled: ~

serviceAccount:
  create: true
  # Required when create is false.
  name: ""
  annotations: {}

log:
  # text or json.
  format: text
  # A RUST_LOG filter.
  level: info

metrics:
  # The first three need the Prometheus Operator's CRDs. Their labels are for its selectors.
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  # Scrapes the port hashring-admin of pods labelled hashring.dev/sidecar: "true".
  sidecarPodMonitor:
    enabled: false
    interval: 30s
    labels: {}
  # The alerts in files/alerts.yaml.
  prometheusRule:
    enabled: false
    labels: {}
  # files/dashboard.json in a ConfigMap, labelled for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels:
      grafana_dashboard: "1"

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

resources:
  requests:
    cpu: 50m
    memory: 64Mi
  limits:
    memory: 512Mi

# These defaults pass the restricted Pod Security level. The image sets the user, so that OpenShift
# can choose another.
podSecurityContext:
  runAsNonRoot: true
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector:
  kubernetes.io/os: linux
tolerations: []
affinity: {}
# When empty, replicas prefer different zones and nodes.
topologySpreadConstraints: []

extraArgs: []
extraEnv: []
