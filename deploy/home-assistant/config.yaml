name: fusiond
version: 0.1.0
slug: fusiond
description: Turns the sensors of a room into one value with an honest error bar
arch: [aarch64, amd64]
homeassistant_api: true
services: ["mqtt:want"]
ingress: true
ingress_port: 8099
panel_icon: mdi:chart-bell-curve
map:
  - {type: app_config, read_only: false}
timeout: 30
options: {}
schema:
  broker: str?
  username: str?
  password: password?
  history_days: int(1,30)?
  search_seconds: int(1,3600)?
