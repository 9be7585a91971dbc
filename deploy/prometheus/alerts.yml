groups:
  - name: fusiond
    rules:
      - alert: FusiondDown
        expr: up{job="fusiond"} == 0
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
