# A pod that asks its sidecar who owns a key, in the ring of statefulset.yaml.
#
#   kubectl apply -f statefulset.yaml -f client.yaml
#   kubectl logs cache-client -c app --follow
apiVersion: v1
kind: ServiceAccount
metadata:
  name: cache-client
---
# All that the sidecar needs: to read one ConfigMap.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: cache-client
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [cache-ring]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: cache-client
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: cache-client}
subjects:
  - {kind: ServiceAccount, name: cache-client}
---
apiVersion: v1
kind: Pod
metadata:
  name: cache-client
  labels:
    hashring.dev/sidecar: "true"
spec:
  serviceAccountName: cache-client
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
        - --ring=cache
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
            wget -qO- 'http://127.0.0.1:7070/v1/lookup?key=user:42' && echo
          done
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
