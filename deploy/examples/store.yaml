# A replicated store whose ring is fenced, with the one Role that its members need.
#
#   kubectl create configmap kv-store --from-file=../../examples/kv_store.py
#   kubectl apply -f store.yaml
#   kubectl scale statefulset kv --replicas=6
#   hashring status kv --watch
#
# To shrink it, see "A scale-down that waits" in docs/rebalancing.md.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: kv
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: kv
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [kv-ring]
    verbs: [get, list, watch]
  # The operator makes this one, and members confirm their fences and copies in it.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [kv-confirmations]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: kv
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: kv}
subjects:
  - {kind: ServiceAccount, name: kv}
---
apiVersion: v1
kind: Service
metadata:
  name: kv
spec:
  clusterIP: None
  selector: {app: kv}
  ports:
    - {name: http, port: 8080}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: kv
spec:
  replicas: 3
  serviceName: kv
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: kv}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
  template:
    metadata:
      labels: {app: kv, hashring.dev/sidecar: "true"}
    spec:
      serviceAccountName: kv
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532  # fixed id
        fsGroup: 65532  # fixed id
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: kv}
      volumes:
        - name: code
          configMap: {name: kv-store}
      initContainers:
        - name: hashring
          image: hashring-operator:0.1.0
          restartPolicy: Always
          # No --wait-for-members: the ring is waiting for this pod.
          args: [sidecar, --ring=kv]
          ports:
            - {name: hashring-admin, containerPort: 7071}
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
        - name: store
          image: python:3.13-alpine
          command: [python, /code/kv_store.py]
          args: ["--name=$(POD_NAME)", --data=/data/kv.sqlite, "--listen=:8080"]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            tcpSocket: {port: http}
            periodSeconds: 2
          volumeMounts:
            - {name: code, mountPath: /code}
            - {name: data, mountPath: /data}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: hashring.dev/v1alpha1
kind: HashRing
metadata:
  name: kv
spec:
  service:
    name: kv
  replicationFactor: 3
  rebalance:
    mode: Fenced
