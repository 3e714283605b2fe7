# Six pods and their ring: each key has three replicas, in three zones if the cluster has them.
#
#   kubectl apply -f statefulset.yaml
#   kubectl scale statefulset cache --replicas=9
#   kubectl get hashring cache --watch
apiVersion: v1
kind: Service
metadata:
  name: cache
spec:
  clusterIP: None
  selector: {app: cache}
  ports:
    - {name: memcache, port: 11211}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cache
spec:
  replicas: 6
  serviceName: cache
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: cache}
  template:
    metadata:
      labels: {app: cache}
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
            matchLabels: {app: cache}
      containers:
        - name: memcached
          image: memcached:1.6-alpine
          args: [--memory-limit=16]
          ports:
            - {name: memcache, containerPort: 11211}
          readinessProbe:
            tcpSocket: {port: memcache}
            periodSeconds: 2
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
  name: cache
spec:
  service:
    name: cache
  replicationFactor: 3
