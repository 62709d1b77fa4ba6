# Members' series need the target labels namespace, pod and understudy_dev_cluster. docs/operations.md has an entry for
# each alert.
groups:
  - name: understudy
    rules:
      - alert: UnderstudyQuorumLost
        expr: understudy_operator_quorum_lost == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some partitions of {{ $labels.kvcluster_namespace }}/{{ $labels.kvcluster }} have too few owners with their data."
      - alert: UnderstudyRequestsFailing
        expr: |-
          sum by (namespace, understudy_dev_cluster) (rate(understudy_requests_total{status=~"5.."}[5m]))
            / sum by (namespace, understudy_dev_cluster) (rate(understudy_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the requests to {{ $labels.namespace }}/{{ $labels.understudy_dev_cluster }} fail."
      - alert: UnderstudyDiskFilling
        expr: understudy_disk_fill_ratio > 0.85 or understudy_disk_available_bytes / understudy_disk_capacity_bytes < 0.15
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The volume of {{ $labels.namespace }}/{{ $labels.pod }} will soon refuse values."
      - alert: UnderstudyOperatorAbsent
        expr: absent(understudy_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No Understudy operator holds the Lease, so nothing is reconciled. If none runs, nothing fails over."
      - alert: UnderstudyZooKeeperUnreachable
        expr: understudy_operator_zookeeper_connected == 0 unless understudy_operator_stopped == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.kvcluster_namespace }}/{{ $labels.kvcluster }} has no ZooKeeper, so nothing fails over."
      - alert: UnderstudyMemberDown
        expr: understudy_operator_members_down > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A member of {{ $labels.kvcluster_namespace }}/{{ $labels.kvcluster }} is down."
      - alert: UnderstudyNotReady
        expr: understudy_operator_ready == 0 unless understudy_operator_stopped == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.kvcluster_namespace }}/{{ $labels.kvcluster }} has not been as its spec asks for half an hour."
      - alert: UnderstudySinglePointOfFailure
        expr: |-
          (understudy_operator_single_point_of_failure == 1 or understudy_operator_zookeeper_single_point_of_failure == 1)
            unless on (kvcluster_namespace, kvcluster) understudy_operator_stopped == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Losing the {{ $labels.kind }} {{ $labels.name }} would cost {{ $labels.kvcluster_namespace }}/{{ $labels.kvcluster }} a quorum."
      - alert: UnderstudyFailoversFrequent
        expr: |-
          sum by (kvcluster_namespace, kvcluster) (
            increase(understudy_operator_failovers_total{reason=~"ContainerExited|ProcessExited|HeartbeatLost|DiskStalled|DiskFull|CutOff"}[30m])
          ) > 2.5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.kvcluster_namespace }}/{{ $labels.kvcluster }} had three unplanned failovers in half an hour."
      - alert: UnderstudyReplicationLagging
        expr: understudy_replication_lag_entries > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Replication between {{ $labels.namespace }}/{{ $labels.pod }} and {{ $labels.peer }} is far behind."
      - alert: UnderstudyClockSkewed
        expr: abs(understudy_clock_skew_seconds) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The clocks of {{ $labels.namespace }}/{{ $labels.pod }} and {{ $labels.peer }} differ by over a second."
      - alert: UnderstudyStandbyVolumeTooSmall
        expr: understudy_operator_undersized_standbys > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The data of {{ $labels.kvcluster_namespace }}/{{ $labels.kvcluster }} is outgrowing a standby's volume."
      - alert: UnderstudyBackupFailing
        expr: understudy_operator_backup_failing == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The latest backup of {{ $labels.kvcluster_namespace }}/{{ $labels.kvcluster }} failed, or cannot run."
      - alert: UnderstudyBackupOverdue
        expr: (understudy_operator_backup_due_timestamp_seconds > 0) < time()
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "No backup of {{ $labels.kvcluster_namespace }}/{{ $labels.kvcluster }} has succeeded as its schedule asks."
      - alert: UnderstudyPurgeBlocked
        expr: max by (namespace, understudy_dev_cluster, peer) (understudy_purge_blocked) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.understudy_dev_cluster }} cannot purge its tombstones because of {{ $labels.peer }}."
