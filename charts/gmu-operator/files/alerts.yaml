# Prometheus rules. docs/guides/monitoring.md has the runbook, and e2e/services tests them.
groups:
  - name: gmu
    rules:
      - alert: GmuNodeDown
        expr: >-
          up{gmu_cluster!=""} == 0 or gmu_ready == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is not serving."
          runbook: docs/guides/monitoring.md#gmunodedown
      - alert: GmuUnderReplicated
        expr: >-
          max by (namespace, gmu_cluster) (gmu_partitions{state="under_replicated"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Partitions of {{ $labels.namespace }}/{{ $labels.gmu_cluster }} lack a copy."
          runbook: docs/guides/monitoring.md#gmuunderreplicated
      - alert: GmuPartitionsUnavailable
        expr: >-
          max by (namespace, gmu_cluster) (gmu_partitions{state="unavailable"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Partitions of {{ $labels.namespace }}/{{ $labels.gmu_cluster }} have no serving copy."
          runbook: docs/guides/monitoring.md#gmupartitionsunavailable
      - alert: GmuPartitionsLost
        expr: >-
          max by (namespace, gmu_cluster) (gmu_partitions{state="lost"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "Partitions of {{ $labels.namespace }}/{{ $labels.gmu_cluster }} have lost their last copy."
          runbook: docs/guides/monitoring.md#gmupartitionslost
      - alert: GmuReplicasDiffer
        expr: >-
          gmu_differing_partitions > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has a copy that differs from another replica's."
          runbook: docs/guides/monitoring.md#gmureplicasdiffer
      - alert: GmuCopyingLacksRoom
        expr: >-
          gmu_copying_lacks_room > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has stopped copying partitions, to keep room for writes."
          runbook: docs/guides/monitoring.md#gmucopyinglacksroom
      # A node that evicts stays at 85% or a little below.
      - alert: GmuMemoryNearlyFull
        expr: >-
          gmu_memory_bytes{kind="data"} / ignoring (kind) (gmu_data_limit_bytes > 0) > 0.88
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has used over 88% of its room for data."
          runbook: docs/guides/monitoring.md#gmumemorynearlyfull
      - alert: GmuClusterFull
        expr: >-
          gmu_operator_cluster_condition{condition="Full"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A node of {{ $labels.cluster_namespace }}/{{ $labels.cluster_name }} has no room for more data."
          runbook: docs/guides/monitoring.md#gmuclusterfull
      - alert: GmuNoRoomToLoseNode
        expr: >-
          gmu_operator_cluster_condition{condition="AtRisk", reason="NoRoomToLoseNode"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.cluster_namespace }}/{{ $labels.cluster_name }} has no room to replace a lost node."
          runbook: docs/guides/monitoring.md#gmunoroomtolosenode
      - alert: GmuChangeHeld
        expr: >-
          gmu_operator_cluster_condition{condition="Held", reason!="Paused"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A change of {{ $labels.cluster_namespace }}/{{ $labels.cluster_name }} is held: {{ $labels.reason }}."
          runbook: docs/guides/monitoring.md#gmuchangeheld
      - alert: GmuWritesRefused
        expr: >-
          sum by (namespace, gmu_cluster) (rate(gmu_aborts_total{reason=~"memory_full|disk_full"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.gmu_cluster }} refuses writes for lack of room."
          runbook: docs/guides/monitoring.md#gmuwritesrefused
      - alert: GmuManyAborts
        expr: >-
          sum by (namespace, gmu_cluster) (rate(gmu_transactions_total{outcome!="committed"}[5m])) > 1
          and sum by (namespace, gmu_cluster) (rate(gmu_transactions_total{outcome!="committed"}[5m]))
          / sum by (namespace, gmu_cluster) (rate(gmu_transactions_total[5m])) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over a quarter of the transactions of {{ $labels.namespace }}/{{ $labels.gmu_cluster }} do not commit."
          runbook: docs/guides/monitoring.md#gmumanyaborts
      - alert: GmuSlowRequests
        expr: >-
          histogram_quantile(0.99,
          sum by (namespace, gmu_cluster, le) (rate(gmu_request_duration_seconds_bucket[5m]))) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One request in a hundred to {{ $labels.namespace }}/{{ $labels.gmu_cluster }} takes over half a second."
          runbook: docs/guides/monitoring.md#gmuslowrequests
      - alert: GmuRebalanceStuck
        expr: >-
          max by (namespace, gmu_cluster) (gmu_moving_copies) > 0
          and max by (namespace, gmu_cluster) (changes(gmu_view_epoch[15m])) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.gmu_cluster }} has copies to make, and finishes none."
          runbook: docs/guides/monitoring.md#gmurebalancestuck
      - alert: GmuBackupFailing
        expr: >-
          gmu_operator_backup_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The backup {{ $labels.backup_namespace }}/{{ $labels.backup }} is failing."
          runbook: docs/guides/monitoring.md#gmubackupfailing
      - alert: GmuBackupOld
        expr: >-
          gmu_operator_backup_due_timestamp_seconds < time()
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The newest backup of {{ $labels.backup_namespace }}/{{ $labels.backup }} is older than it should be."
          runbook: docs/guides/monitoring.md#gmubackupold
      - alert: GmuOperatorFailing
        expr: >-
          sum by (namespace) (rate(gmu_operator_reconciles_total{outcome="error"}[5m])) > 0
          or max by (namespace) (gmu_operator_leader) == 0
          or absent(gmu_operator_leader)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The gmu operator is down or has no leader, or its passes fail."
          runbook: docs/guides/monitoring.md#gmuoperatorfailing
