# For promtool test rules.
rule_files:
  - ../../charts/hashring-operator/files/alerts.yaml

tests:
  - name: a standby alone is not a leader
    interval: 1m
    input_series:
      - {series: 'hashring_operator_leader{pod="a"}', values: 1x10 stale}
      - {series: 'hashring_operator_leader{pod="b"}', values: 0x30}
    promql_expr_test:
      - expr: count(ALERTS)
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="HashRingOperatorHasNoLeader"}', value: 1}

  - name: a long rebalance is stuck only if it takes no steps
    interval: 1m
    input_series:
      - {series: hashring_operator_leader, values: 1x90}
      - {series: 'hashring_ring_remaining_move_ratio{ring_namespace="shop", ring="moving"}', values: 0.2x90}
      - {series: 'hashring_ring_revision{ring_namespace="shop", ring="moving"}', values: 1+1x90}
      - {series: 'hashring_ring_remaining_move_ratio{ring_namespace="shop", ring="stuck"}', values: 0.2x90}
      - {series: 'hashring_ring_revision{ring_namespace="shop", ring="stuck"}', values: 7x90}
      - {series: 'hashring_ring_remaining_move_ratio{ring_namespace="shop", ring="settled"}', values: 0x90}
      - {series: 'hashring_ring_revision{ring_namespace="shop", ring="settled"}', values: 7x90}
    promql_expr_test:
      - expr: count by (alertname, ring) (ALERTS{alertstate="firing"})
        eval_time: 80m
        exp_samples:
          - {labels: '{alertname="HashRingRebalanceStuck", ring="stuck"}', value: 1}

  - name: keys that are only short of a copy page nobody
    interval: 1m
    input_series:
      - {series: hashring_operator_leader, values: 1x20}
      - {series: 'hashring_ring_keys_ratio{ring_namespace="shop", ring="short", copies="quorum"}', values: 0.5x20}
      - {series: 'hashring_ring_keys_ratio{ring_namespace="shop", ring="short", copies="one"}', values: 0x20}
      - {series: 'hashring_ring_keys_ratio{ring_namespace="shop", ring="exposed", copies="one"}', values: 0.25x20}
      - {series: 'hashring_ring_keys_ratio{ring_namespace="shop", ring="exposed", copies="none"}', values: 0x20}
      - {series: 'hashring_ring_keys_ratio{ring_namespace="shop", ring="short", copies="none"}', values: 0x20}
    promql_expr_test:
      - expr: count by (alertname, ring) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="HashRingKeysWithoutQuorum", ring="exposed"}', value: 1}
