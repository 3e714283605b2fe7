# Three Redis servers, used as a cache, that the application sees as one, at 127.0.0.1:6379.
#
#   kubectl apply -f redis.yaml
#   kubectl logs redis-client -c app --follow
apiVersion: v1
kind: Service
metadata:
  name: redis
spec:
  clusterIP: None
  selector: {app: redis}
  ports:
    - {name: redis, port: 6379}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redis
spec:
  replicas: 3
  serviceName: redis
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: redis}
  template:
    metadata:
      labels: {app: redis}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999  # fixed id
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: redis}
      containers:
        - name: redis
          image: redis:7.4-alpine
          args: [--save, "", --maxmemory, 64mb, --maxmemory-policy, allkeys-lru]
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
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
  name: redis
spec:
  service:
    name: redis
  # {user:42}:visits and {user:42}:cart live on one server.
  hashTag: "{}"
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: redis-client
---
# All that the sidecar needs: to read one ConfigMap.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: redis-client
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [redis-ring]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: redis-client
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: redis-client}
subjects:
  - {kind: ServiceAccount, name: redis-client}
---
apiVersion: v1
kind: Pod
metadata:
  name: redis-client
  labels:
    hashring.dev/sidecar: "true"
spec:
  serviceAccountName: redis-client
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
        - --ring=redis
        - --redis-listen=127.0.0.1:6379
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
      image: redis:7.4-alpine
      command:
        - sh
        - -c
        - |
          trap exit TERM
          while sleep 2; do
            redis-cli -h 127.0.0.1 incr '{user:42}:visits'
          done
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
