# The client of client.yaml with no API access: the kubelet mounts the ring. Changes, of health too,
# then take up to about 90 seconds to arrive.
#
#   kubectl apply -f statefulset.yaml -f mounted-ring.yaml
#   kubectl logs mounted-client -c app --follow
apiVersion: v1
kind: Pod
metadata:
  name: mounted-client
  labels:
    hashring.dev/sidecar: "true"
spec:
  automountServiceAccountToken: false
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
        - --ring-file=/etc/hashring/ring.json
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
      volumeMounts:
        # Never a subPath: such a mount is not updated.
        - {name: ring, mountPath: /etc/hashring, readOnly: true}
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
  volumes:
    - name: ring
      configMap: {name: cache-ring}
