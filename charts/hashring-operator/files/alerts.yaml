# A Prometheus rule file. The PrometheusRule template wraps it, and it also works as it is.
groups:
  - name: hashring-operator
    rules:
      - alert: HashRingOperatorHasNoLeader
        expr: absent(hashring_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No replica of hashring-operator is leading.
          description: Routers keep their last ring, but no change of health or membership reaches them.
      - alert: HashRingOperatorReconcilesFail
        expr: sum by (namespace) (rate(hashring_operator_reconciles_total{result="error"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Reconciles keep failing.
          description: The operator's log in {{ $labels.namespace }} names the ring and the cause.
      - alert: HashRingOperatorWatchesFail
        expr: sum by (namespace, resource) (rate(hashring_operator_watch_errors_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The operator cannot watch {{ $labels.resource }}.
          description: Check its permissions and its connection to the API server.
      - alert: HashRingOperatorCannotWatchNamespace
        expr: min by (namespace, ring_namespace) (hashring_operator_namespace_watched) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The operator cannot watch the namespace {{ $labels.ring_namespace }}.
          description: Its rings stand still. Restore the operator's Role there, or take it out of watchNamespaces.

  - name: hashring-rings
    rules:
      - alert: HashRingNotReady
        expr: max by (ring_namespace, ring) (hashring_ring_condition{condition="Ready"}) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Ring {{ $labels.ring_namespace }}/{{ $labels.ring }} is not ready.
          description: Run kubectl describe hashring {{ $labels.ring }} -n {{ $labels.ring_namespace }}
      - alert: HashRingStalled
        expr: max by (ring_namespace, ring) (hashring_ring_condition{condition="Stalled"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Ring {{ $labels.ring_namespace }}/{{ $labels.ring }} cannot make progress unaided.
          description: Run kubectl describe hashring {{ $labels.ring }} -n {{ $labels.ring_namespace }}
      - alert: HashRingDegraded
        expr: max by (ring_namespace, ring) (hashring_ring_condition{condition="Degraded"}) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Ring {{ $labels.ring_namespace }}/{{ $labels.ring }} has been degraded for half an hour.
          description: Run kubectl describe hashring {{ $labels.ring }} -n {{ $labels.ring_namespace }}
      - alert: HashRingKeysWithoutQuorum
        expr: |
          max by (ring_namespace, ring) (hashring_ring_keys_ratio{copies="one"})
          +
          max by (ring_namespace, ring) (hashring_ring_keys_ratio{copies="none"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: In ring {{ $labels.ring_namespace }}/{{ $labels.ring }}, {{ $value | humanizePercentage }} of the keys have no quorum.
          description: Run hashring status {{ $labels.ring }} -n {{ $labels.ring_namespace }}
      - alert: HashRingRebalanceStuck
        expr: |
          max by (ring_namespace, ring) (hashring_ring_remaining_move_ratio) > 0
          and
          max by (ring_namespace, ring) (changes(hashring_ring_revision[30m])) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Ring {{ $labels.ring_namespace }}/{{ $labels.ring }} has ranges to move and moves none.
          description: Run hashring status {{ $labels.ring }} -n {{ $labels.ring_namespace }}

  - name: hashring-sidecars
    rules:
      - alert: HashRingSidecarStale
        expr: hashring_sidecar_ring_staleness_seconds > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The sidecar in {{ $labels.namespace }}/{{ $labels.pod }} may be serving an old ring.
          description: It has been out of touch with its ring's source for {{ $value | humanizeDuration }}.
      - alert: HashRingSidecarRejectsRings
        expr: increase(hashring_sidecar_ring_loads_total{result="rejected"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The sidecar in {{ $labels.namespace }}/{{ $labels.pod }} rejected a ring.
          description: It keeps the last good one. Its log gives the reason; the ring may be an old copy, or the sidecar older than the operator.
