# Three memcached servers that the application sees as one, at 127.0.0.1:11211.
#
#   kubectl apply -f memcached.yaml
#   kubectl logs memcached-client -c app --follow
apiVersion: v1
kind: Service
metadata:
  name: memcached
spec:
  clusterIP: None
  selector: {app: memcached}
  ports:
    - {name: memcache, port: 11211}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: memcached
spec:
  replicas: 3
  serviceName: memcached
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: memcached}
  template:
    metadata:
      labels: {app: memcached}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 11211  # fixed id
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: memcached}
      containers:
        - name: memcached
          image: memcached:1.6-alpine
          args: [--memory-limit=64]
          ports:
            - {name: memcache, containerPort: 11211}
          readinessProbe:
            tcpSocket: {port: memcache}
            periodSeconds: 2
          resources:
            requests: {cpu: 10m, memory: 80Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: hashring.dev/v1alpha1
kind: HashRing
metadata:
  name: memcached
spec:
  service:
    name: memcached
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: memcached-client
---
# All that the sidecar needs: to read one ConfigMap.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: memcached-client
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [memcached-ring]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: memcached-client
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: memcached-client}
subjects:
  - {kind: ServiceAccount, name: memcached-client}
---
apiVersion: v1
kind: Pod
metadata:
  name: memcached-client
  labels:
    hashring.dev/sidecar: "true"
spec:
  serviceAccountName: memcached-client
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532  # fixed id
    seccompProfile: {type: RuntimeDefault}
  initContainers:
    - name: hashring
      image: hashring-operator:0.1.0
      # A native sidecar: it starts before the application and stops after it.
      restartPolicy: Always
      args:
        - sidecar
        - --ring=memcached
        - --memcached-listen=127.0.0.1:11211
        - --wait-for-members
      ports:
        - {name: hashring-admin, containerPort: 7071}
      # The application waits for this probe, so its first request finds a ring.
      startupProbe:
        httpGet: {path: /readyz, port: hashring-admin}
        periodSeconds: 1
        failureThreshold: 300
      livenessProbe:
        httpGet: {path: /healthz, port: hashring-admin}
      resources:
        requests: {cpu: 10m, memory: 16Mi}
        limits: {memory: 128Mi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
  containers:
    - name: app
      image: busybox:1.37
      command:
        - sh
        - -c
        - |
          trap exit TERM
          while sleep 2; do
            printf 'set user:42 0 60 3\r\nAda\r\nget user:42\r\nquit\r\n' | nc 127.0.0.1 11211
          done
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
