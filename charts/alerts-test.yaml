# promtool test rules charts/alerts-test.yaml
# Each case is healthy, or close to the threshold, for half an hour, and then is not.
rule_files: [understudy/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - series: understudy_operator_quorum_lost{kvcluster_namespace="shop",kvcluster="demo"}
        values: 0x30 1x60
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyQuorumLost"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyQuorumLost",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_requests_total{namespace="shop",understudy_dev_cluster="demo",pod="demo-0",status="200"}
        values: 0+600x90
      - series: understudy_requests_total{namespace="shop",understudy_dev_cluster="demo",pod="demo-0",status="503"}
        values: 0+1x30 130+100x60
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyRequestsFailing"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyRequestsFailing",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_disk_available_bytes{namespace="shop",understudy_dev_cluster="demo",pod="demo-0"}
        values: 20x30 10x60
      - series: understudy_disk_capacity_bytes{namespace="shop",understudy_dev_cluster="demo",pod="demo-0"}
        values: 100x90
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyDiskFilling"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyDiskFilling",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_disk_fill_ratio{namespace="shop",understudy_dev_cluster="demo",pod="demo-0"}
        values: 0.8x30 0.9x60
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyDiskFilling"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyDiskFilling",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_operator_leader
        values: 1x30 0x60
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyOperatorAbsent"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyOperatorAbsent",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_operator_zookeeper_connected{kvcluster_namespace="shop",kvcluster="demo"}
        values: 0x90
      - series: understudy_operator_stopped{kvcluster_namespace="shop",kvcluster="demo"}
        values: 1x30 0x60
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyZooKeeperUnreachable"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyZooKeeperUnreachable",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_operator_members_down{kvcluster_namespace="shop",kvcluster="demo"}
        values: 0x30 1x60
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyMemberDown"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyMemberDown",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_operator_ready{kvcluster_namespace="shop",kvcluster="demo"}
        values: 1x30 0x60
      - series: understudy_operator_stopped{kvcluster_namespace="shop",kvcluster="demo"}
        values: 0x90
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyNotReady"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyNotReady",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_operator_failovers_total{kvcluster_namespace="shop",kvcluster="demo",reason="PodDeleted"}
        values: 0+1x90
      - series: understudy_operator_failovers_total{kvcluster_namespace="shop",kvcluster="demo",reason="HeartbeatLost"}
        values: 0x30 1+1x60
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyFailoversFrequent"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyFailoversFrequent",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_replication_lag_entries{namespace="shop",understudy_dev_cluster="demo",pod="demo-0",peer="demo-1"}
        values: 500x30 20000x60
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyReplicationLagging"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyReplicationLagging",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_clock_skew_seconds{namespace="shop",understudy_dev_cluster="demo",pod="demo-0",peer="demo-1"}
        values: 0.2x30 -3x60
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyClockSkewed"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyClockSkewed",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_operator_undersized_standbys{kvcluster_namespace="shop",kvcluster="demo"}
        values: 0x30 1x60
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyStandbyVolumeTooSmall"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyStandbyVolumeTooSmall",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_operator_backup_failing{kvcluster_namespace="shop",kvcluster="demo"}
        values: 0x30 1x60
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyBackupFailing"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyBackupFailing",alertstate="firing"})
        eval_time: 70m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_operator_single_point_of_failure{kvcluster_namespace="shop",kvcluster="demo",kind="machine",name="node-1"}
        values: 0x10 1x5 0x15 1x60
      - series: understudy_operator_zookeeper_single_point_of_failure{kvcluster_namespace="shop",kvcluster="demo",kind="zone",name="a"}
        values: 0x30 1x60
      - series: understudy_operator_single_point_of_failure{kvcluster_namespace="shop",kvcluster="idle",kind="machine",name="node-1"}
        values: 1x90
      - series: understudy_operator_stopped{kvcluster_namespace="shop",kvcluster="idle"}
        values: 1x90
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudySinglePointOfFailure"})
        eval_time: 29m
    alert_rule_test:
      - alertname: UnderstudySinglePointOfFailure
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, kvcluster_namespace: shop, kvcluster: demo, kind: machine, name: node-1}
            exp_annotations: {summary: Losing the machine node-1 would cost shop/demo a quorum.}
          - exp_labels: {severity: warning, kvcluster_namespace: shop, kvcluster: demo, kind: zone, name: a}
            exp_annotations: {summary: Losing the zone a would cost shop/demo a quorum.}
  - interval: 1m
    input_series:
      - series: understudy_operator_backup_due_timestamp_seconds{kvcluster_namespace="shop",kvcluster="demo"}
        values: 1800x100
      - series: understudy_operator_backup_due_timestamp_seconds{kvcluster_namespace="shop",kvcluster="unscheduled"}
        values: 0x100
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyBackupOverdue"})
        eval_time: 29m
      - expr: count(ALERTS{alertname="UnderstudyBackupOverdue",alertstate="firing"})
        eval_time: 95m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - series: understudy_purge_blocked{namespace="shop",understudy_dev_cluster="demo",pod="demo-0",peer="demo-2"}
        values: 0x30 1x60
      - series: understudy_purge_blocked{namespace="shop",understudy_dev_cluster="demo",pod="demo-1",peer="demo-2"}
        values: 0x30 1x60
    promql_expr_test:
      - expr: count(ALERTS{alertname="UnderstudyPurgeBlocked"})
        eval_time: 29m
    alert_rule_test:
      - alertname: UnderstudyPurgeBlocked
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, understudy_dev_cluster: demo, peer: demo-2}
            exp_annotations: {summary: shop/demo cannot purge its tombstones because of demo-2.}
