"""Speaking MQTT: clients, reconnection, the inbox and the embedded broker. Nothing here knows of groups."""
