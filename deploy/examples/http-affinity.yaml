# Requests to 127.0.0.1:8080 with the same X-User header reach the same pod of a Deployment.
#
#   kubectl apply -f http-affinity.yaml
#   kubectl logs web-client -c app --follow
apiVersion: v1
kind: Service
metadata:
  name: web
spec:
  clusterIP: None
  selector: {app: web}
  ports:
    - {name: http, port: 8080}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: web
spec:
  replicas: 3
  selector:
    matchLabels: {app: web}
  template:
    metadata:
      labels: {app: web}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532  # fixed id
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: web}
      containers:
        - name: whoami
          image: traefik/whoami:v1.10
          args: [--port=8080]
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            tcpSocket: {port: http}
            periodSeconds: 2
          resources:
            requests: {cpu: 10m, memory: 16Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: hashring.dev/v1alpha1
kind: HashRing
metadata:
  name: web
spec:
  service:
    name: web
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: web-client
---
# All that the sidecar needs: to read one ConfigMap.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: web-client
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [web-ring]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: web-client
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: web-client}
subjects:
  - {kind: ServiceAccount, name: web-client}
---
apiVersion: v1
kind: Pod
metadata:
  name: web-client
  labels:
    hashring.dev/sidecar: "true"
spec:
  serviceAccountName: web-client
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
        - --ring=web
        - --http-listen=127.0.0.1:8080
        - --http-key=header:x-user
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
            for user in ada grace linus; do
              printf '%s ' "$user"
              wget -qO- --header "X-User: $user" http://127.0.0.1:8080/ | grep Hostname
            done
          done
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
