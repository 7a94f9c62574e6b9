# In each case the alert is silent at half an hour, and fires at an hour.
rule_files: [../../../charts/gmu-operator/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - series: 'up{namespace="shop", gmu_cluster="demo", pod="a"}'
        values: 1x29 0x40
      - series: 'gmu_ready{namespace="shop", gmu_cluster="demo", pod="b"}'
        values: 1x29 0x40
      - series: 'up{job="other"}'
        values: 0x70
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuNodeDown", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuNodeDown", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 2}]
  - interval: 1m
    input_series:
      - series: 'gmu_partitions{namespace="shop", gmu_cluster="demo", state="under_replicated"}'
        values: 0x26 85x40
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuUnderReplicated", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuUnderReplicated", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_partitions{namespace="shop", gmu_cluster="demo", state="unavailable"}'
        values: 0x29 85x40
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuPartitionsUnavailable", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuPartitionsUnavailable", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_partitions{namespace="shop", gmu_cluster="demo", state="lost"}'
        values: 0x30 85x40
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuPartitionsLost", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuPartitionsLost", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_memory_bytes{namespace="shop", gmu_cluster="demo", pod="a", kind="data"}'
        values: 86x30 90x40
      - series: 'gmu_data_limit_bytes{namespace="shop", gmu_cluster="demo", pod="a"}'
        values: 100x70
      - series: 'gmu_memory_bytes{namespace="shop", gmu_cluster="demo", pod="cache", kind="data"}'
        values: 0x70
      - series: 'gmu_data_limit_bytes{namespace="shop", gmu_cluster="demo", pod="cache"}'
        values: 0x70
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuMemoryNearlyFull", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuMemoryNearlyFull", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_aborts_total{namespace="shop", gmu_cluster="demo", reason="disk_full"}'
        values: 0x30 1+1x40
      - series: 'gmu_aborts_total{namespace="shop", gmu_cluster="demo", reason="conflict"}'
        values: 0+9x70
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuWritesRefused", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuWritesRefused", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_transactions_total{namespace="shop", gmu_cluster="demo", outcome="committed"}'
        values: 0+6000x70
      - series: 'gmu_transactions_total{namespace="shop", gmu_cluster="demo", outcome="aborted"}'
        values: 0+600x30 18000+6000x40
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuManyAborts", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuManyAborts", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_request_duration_seconds_bucket{namespace="shop", gmu_cluster="demo", le="0.4"}'
        values: 0+100x30 3000x40
      - series: 'gmu_request_duration_seconds_bucket{namespace="shop", gmu_cluster="demo", le="0.8"}'
        values: 0+100x70
      - series: 'gmu_request_duration_seconds_bucket{namespace="shop", gmu_cluster="demo", le="+Inf"}'
        values: 0+100x70
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuSlowRequests", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuSlowRequests", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_moving_copies{namespace="shop", gmu_cluster="demo"}'
        values: 40x70
      - series: 'gmu_view_epoch{namespace="shop", gmu_cluster="demo"}'
        values: 1+1x20 21x50
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuRebalanceStuck", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuRebalanceStuck", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_operator_backup_failing{backup_namespace="shop", backup="nightly"}'
        values: 0x30 1x40
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuBackupFailing", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuBackupFailing", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_operator_backup_due_timestamp_seconds{backup_namespace="shop", backup="nightly"}'
        values: 1800x70
      - series: 'gmu_operator_backup_due_timestamp_seconds{backup_namespace="shop", backup="continuous"}'
        values: 300+60x70
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuBackupOld", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuBackupOld", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_operator_leader{namespace="a"}'
        values: 1x30 0x40
      - series: 'gmu_operator_reconciles_total{namespace="b", outcome="error"}'
        values: 0x30 1+1x40
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuOperatorFailing", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuOperatorFailing", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 2}]
  - interval: 1m
    input_series:
      - series: 'gmu_operator_leader{namespace="a"}'
        values: 1x30
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuOperatorFailing", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuOperatorFailing", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_differing_partitions{namespace="shop", gmu_cluster="demo", pod="a"}'
        values: 0x30 1x40
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuReplicasDiffer", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuReplicasDiffer", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_copying_lacks_room{namespace="shop", gmu_cluster="demo", pod="a"}'
        values: 0x30 1x40
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuCopyingLacksRoom", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuCopyingLacksRoom", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_operator_cluster_condition{cluster_namespace="shop", cluster_name="a", condition="Full", reason="MemoryFull"}'
        values: _x30 1x50
      - series: 'gmu_operator_cluster_condition{cluster_namespace="shop", cluster_name="b", condition="Ready", reason="Serving"}'
        values: 1x70
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuClusterFull", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuClusterFull", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_operator_cluster_condition{cluster_namespace="shop", cluster_name="a", condition="AtRisk", reason="NoRoomToLoseNode"}'
        values: _x25 1x50
      - series: 'gmu_operator_cluster_condition{cluster_namespace="shop", cluster_name="b", condition="AtRisk", reason="SingleCopy"}'
        values: 1x70
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuNoRoomToLoseNode", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuNoRoomToLoseNode", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - series: 'gmu_operator_cluster_condition{cluster_namespace="shop", cluster_name="a", condition="Held", reason="InsufficientMemory"}'
        values: _x20 1x50
      - series: 'gmu_operator_cluster_condition{cluster_namespace="shop", cluster_name="b", condition="Held", reason="Paused"}'
        values: 1x70
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="GmuChangeHeld", alertstate="firing"})'}
      - eval_time: 60m
        expr: 'count(ALERTS{alertname="GmuChangeHeld", alertstate="firing"})'
        exp_samples: [{labels: '{}', value: 1}]
