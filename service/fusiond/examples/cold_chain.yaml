# A cold chain: one rule for every freezer of every site. A freezer appears with its first reading.
# For real ones, add `broker: mqtt://localhost:1883` and the `timezone` whose hours the summaries follow.
groups:
  "{site}_{freezer}":
    period: 1m
    labels: {site: "{site}"}
    output: {unit: °C}
    backfill: 2d
    summaries: [1h, 1d]
    sensors:
      "{probe}": {topic: "site/{site}/freezer/{freezer}/probe/{probe}", value: temperature}
    alarms:
      warm:
        above: -15
        for: 10m
        when: surely
        unless: {topic: "site/{site}/freezer/{freezer}/defrost", timeout: 45m}
        grace: 20m
      suspect: {above: -10, for: 1h, when: possibly}
