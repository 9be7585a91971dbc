# promtool test rules alerts_test.yml
# Each alert is quiet for 20 healthy minutes, and fires in the 20 bad ones that follow.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="fusiond",instance="pi:9464"}', values: 1x20 0x20}
    alert_rule_test:
      - {alertname: FusiondDown, eval_time: 8m, exp_alerts: []}
      - {alertname: FusiondDown, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "critical", job: "fusiond", instance: "pi:9464"}
            exp_annotations: {summary: "pi:9464 does not answer"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_broker_connected{instance="pi:9464"}', values: 1x20 0x20}
    alert_rule_test:
      - {alertname: FusiondBrokerLost, eval_time: 8m, exp_alerts: []}
      - {alertname: FusiondBrokerLost, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondBrokerLost
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "critical", instance: "pi:9464"}
            exp_annotations: {summary: "pi:9464 has no connection to its broker"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_sensor_status{group="room",sensor="desk",status="silent"}', values: 0x5 1 1 0x12 1x20}
    alert_rule_test:
      - {alertname: FusiondSensorSilent, eval_time: 8m, exp_alerts: []}
      - {alertname: FusiondSensorSilent, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondSensorSilent
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "warning", group: "room", sensor: "desk"}
            exp_annotations: {summary: "desk in room sends nothing"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_sensor_status{group="room",sensor="desk",status="stuck"}', values: 0x5 1 1 0x12 1x20}
    alert_rule_test:
      - {alertname: FusiondSensorFaulty, eval_time: 8m, exp_alerts: []}
      - {alertname: FusiondSensorFaulty, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondSensorFaulty
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "warning", group: "room", sensor: "desk"}
            exp_annotations: {summary: "desk in room is faulty or stuck, and has no weight"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_group_available{group="room"}', values: 1x20 0x20}
    alert_rule_test:
      - {alertname: FusiondGroupUnavailable, eval_time: 8m, exp_alerts: []}
      - {alertname: FusiondGroupUnavailable, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondGroupUnavailable
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "critical", group: "room"}
            exp_annotations: {summary: "Every sensor of room is silent, so it has no estimate"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_messages_shed_total{instance="pi:9464"}', values: 7x20 7+100x20}
    alert_rule_test:
      - {alertname: FusiondOverloaded, eval_time: 8m, exp_alerts: []}
      - {alertname: FusiondOverloaded, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondOverloaded
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "warning", instance: "pi:9464"}
            exp_annotations: {summary: "pi:9464 sheds readings: slow a sensor down, or add shards"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_consistency_ratio{group="room"}', values: 1.1x20 5x20}
    alert_rule_test:
      - {alertname: FusiondFilterInconsistent, eval_time: 8m, exp_alerts: []}
      - {alertname: FusiondFilterInconsistent, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondFilterInconsistent
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "warning", group: "room"}
            exp_annotations: {summary: "The readings of room do not fit its model, so its error bar is wrong"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_conflicting_processes{instance="pi:9464"}', values: 0x20 1x20}
    alert_rule_test:
      - {alertname: FusiondConflict, eval_time: 8m, exp_alerts: []}
      - {alertname: FusiondConflict, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondConflict
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "warning", instance: "pi:9464"}
            exp_annotations: {summary: "Another process does the same work as pi:9464"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_checkpoint_failures_total{instance="pi:9464"}', values: 0x20 1+1x20}
    alert_rule_test:
      - {alertname: FusiondCheckpointsFail, eval_time: 8m, exp_alerts: []}
      - {alertname: FusiondCheckpointsFail, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondCheckpointsFail
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "warning", instance: "pi:9464"}
            exp_annotations: {summary: "pi:9464 cannot write checkpoints"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_last_reload_successful{instance="pi:9464"}', values: 1x20 0x20}
    alert_rule_test:
      - {alertname: FusiondReloadFailed, eval_time: 8m, exp_alerts: []}
      - {alertname: FusiondReloadFailed, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondReloadFailed
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "warning", instance: "pi:9464"}
            exp_annotations: {summary: "pi:9464 refused its new configuration, and would not start with it"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_internal_errors_total{instance="pi:9464"}', values: 0x20 1+1x20}
    alert_rule_test:
      - {alertname: FusiondInternalErrors, eval_time: 8m, exp_alerts: []}
      - {alertname: FusiondInternalErrors, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondInternalErrors
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "warning", instance: "pi:9464"}
            exp_annotations: {summary: "pi:9464 met an internal error: see its log"}
