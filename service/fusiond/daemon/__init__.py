"""The running service: MQTT, the tick timer, metrics and HTTP."""
