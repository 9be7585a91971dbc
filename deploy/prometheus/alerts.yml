groups:
  - name: fusiond
    rules:
      - alert: FusiondDown
        # The second half finds the pods under any job's name, as when they are scraped by their annotations.
        expr: up{job="fusiond"} == 0 or (up == 0 and on (job, instance) last_over_time(fusiond_info[1d]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: FusiondBrokerLost
        expr: fusiond_broker_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no connection to its broker"

      - alert: FusiondAbsent
        expr: absent(fusiond_info)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No fusiond is being scraped"

      # A pod that is not scheduled is no target, and so is never down.
      - alert: FusiondShardMissing
        expr: >-
          count by (job, namespace) (count by (job, namespace, shard) (fusiond_info{role!="worker"}))
          < max by (job, namespace) (fusiond_shards and on (job, instance) fusiond_info{role!="worker"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A shard has no process, not even a standby, so its groups have no estimates"

      - alert: FusiondStandbyActive
        expr: fusiond_published_groups > 0 and fusiond_standby == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} publishes in place of another process"

      - alert: FusiondEstimatesRefused
        expr: fusiond_refused_topics > 0
        labels: {severity: critical}
        annotations:
          summary: "The broker drops what {{ $labels.instance }} publishes: see its log"

      - alert: FusiondSensorSilent
        expr: max by (group, sensor) (fusiond_sensor_status{status="silent"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }} in {{ $labels.group }} sends nothing"

      - alert: FusiondSensorFaulty
        expr: max by (group, sensor) (fusiond_sensor_status{status=~"faulty|stuck"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }} in {{ $labels.group }} is faulty or stuck, and has no weight"

      - alert: FusiondGroupUnavailable
        expr: max by (group) (fusiond_group_available) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Every sensor of {{ $labels.group }} is silent, so it has no estimate"

      # fusiond has waited for the alarm's own `for`. The group's labels stay, for Alertmanager to route by.
      - alert: FusiondAlarm
        expr: max without (instance, pod, status) (fusiond_alarm_status{status="firing"}) == 1
        labels: {severity: critical}
        annotations:
          summary: "The alarm {{ $labels.alarm }} of {{ $labels.group }} is firing"

      - alert: FusiondAlarmUnknown
        expr: min without (instance, pod, status) (fusiond_alarm_status{status="unknown"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The alarm {{ $labels.alarm }} of {{ $labels.group }} has no estimate to watch"

      - alert: FusiondGroupsRefused
        expr: increase(fusiond_groups_refused_total[15m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses new devices, as past max_groups: see its log"

      - alert: FusiondOverloaded
        expr: rate(fusiond_messages_shed_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sheds readings: slow a sensor down, or add shards"

      - alert: FusiondFilterInconsistent
        expr: fusiond_consistency_ratio > 3 or fusiond_consistency_ratio < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The readings of {{ $labels.group }} do not fit its model, so its error bar is wrong"

      - alert: FusiondConflict
        expr: fusiond_conflicting_processes > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Another process does the same work as {{ $labels.instance }}"

      - alert: FusiondCheckpointsFail
        expr: increase(fusiond_checkpoint_failures_total[10m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write checkpoints"

      - alert: FusiondReloadFailed
        expr: fusiond_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration, and would not start with it"

      - alert: FusiondInternalErrors
        expr: increase(fusiond_internal_errors_total[15m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} met an internal error: see its log"
