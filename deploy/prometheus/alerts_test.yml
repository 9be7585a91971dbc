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
  - interval: 1m
    input_series:
      - {series: 'up{job="pods",instance="a"}', values: 1x20 0x20}
      - {series: 'fusiond_info{job="pods",instance="a",role="all",shard="0/1"}', values: 1x20 stale}
      - {series: 'up{job="pods",instance="other"}', values: 0x40}
    alert_rule_test:
      - {alertname: FusiondDown, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "critical", job: "pods", instance: "a"}
            exp_annotations: {summary: "a does not answer"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_info{job="pods",instance="a",role="all",shard="0/1"}', values: 1x20 stale}
    alert_rule_test:
      - {alertname: FusiondAbsent, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondAbsent
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "critical"}
            exp_annotations: {summary: "No fusiond is being scraped"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_info{job="pods",instance="a",role="all",shard="0/2"}', values: 1x40}
      - {series: 'fusiond_shards{job="pods",instance="a"}', values: 2x40}
      - {series: 'fusiond_info{job="pods",instance="b",role="all",shard="1/2"}', values: 1x5 stale}
      - {series: 'fusiond_info{job="pods",instance="standby",role="all",shard="1/2"}', values: 1x20 stale}
    alert_rule_test:
      - {alertname: FusiondShardMissing, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondShardMissing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "critical", job: "pods"}
            exp_annotations: {summary: "A shard has no process, not even a standby, so its groups have no estimates"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_standby{job="pods",instance="a"}', values: 1x40}
      - {series: 'fusiond_published_groups{job="pods",instance="a"}', values: 0x20 9x20}
      - {series: 'fusiond_standby{job="pods",instance="b"}', values: 0x40}
      - {series: 'fusiond_published_groups{job="pods",instance="b"}', values: 9x40}
    alert_rule_test:
      - {alertname: FusiondStandbyActive, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondStandbyActive
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "warning", job: "pods", instance: "a"}
            exp_annotations: {summary: "a publishes in place of another process"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_refused_topics{instance="pi:9464"}', values: 0x20 1x20}
    alert_rule_test:
      - {alertname: FusiondEstimatesRefused, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondEstimatesRefused
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "critical", instance: "pi:9464"}
            exp_annotations: {summary: "The broker drops what pi:9464 publishes: see its log"}
  # A process and its standby give one alert between them.
  - interval: 1m
    input_series:
      - {series: 'fusiond_alarm_status{instance="a",group="f1",site="north",alarm="warm",status="firing"}', values: 0x20 1x20}
      - {series: 'fusiond_alarm_status{instance="b",group="f1",site="north",alarm="warm",status="firing"}', values: 0x20 1x20}
      - {series: 'fusiond_alarm_status{instance="a",group="f1",site="north",alarm="warm",status="pending"}', values: 1x20 0x20}
    alert_rule_test:
      - {alertname: FusiondAlarm, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondAlarm
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: "critical", group: "f1", site: "north", alarm: "warm"}
            exp_annotations: {summary: "The alarm warm of f1 is firing"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_alarm_status{instance="a",group="f1",alarm="warm",status="unknown"}', values: 1x40}
      - {series: 'fusiond_alarm_status{instance="b",group="f1",alarm="warm",status="unknown"}', values: 0x20 1x20}
    alert_rule_test:
      - {alertname: FusiondAlarmUnknown, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondAlarmUnknown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "warning", group: "f1", alarm: "warm"}
            exp_annotations: {summary: "The alarm warm of f1 has no estimate to watch"}
  - interval: 1m
    input_series:
      - {series: 'fusiond_groups_refused_total{instance="pi:9464"}', values: 0x20 1+1x20}
    alert_rule_test:
      - {alertname: FusiondGroupsRefused, eval_time: 20m, exp_alerts: []}
      - alertname: FusiondGroupsRefused
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: "warning", instance: "pi:9464"}
            exp_annotations: {summary: "pi:9464 refuses new devices, as past max_groups: see its log"}
