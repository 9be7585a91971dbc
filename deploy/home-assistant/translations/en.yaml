configuration:
  broker:
    name: MQTT broker
    description: Leave this empty if you use the Mosquitto broker app. Otherwise, an address such as mqtt://192.168.1.10:1883.
  username:
    name: User name
    description: For the broker above, if it needs one.
  password:
    name: Password
    description: For the broker above, if it needs one.
  history_days:
    name: Days of history
    description: How far back fusiond looks to compare sensors and to calibrate a new group. The default is 3.
  search_seconds:
    name: Seconds of searching
    description: How long the first start listens for MQTT sensors that Home Assistant does not know. The default is 20.
