# The configuration that docker-compose.yml runs. Each sensor logs in under its own name, and may write
# only to sensors/NAME.
broker:
  url: mqtt://mosquitto:1883
  username: fusiond
  password_file: /run/secrets/fusiond_password
  client_id: fusiond
  qos: 1
  persistent: true
state_dir: /var/lib/fusiond
log_format: json
groups:
  living_room:
    period: 30s
    output: {unit: °C}
    sensors:
      shelf: {topic: sensors/shelf}
      desk: {topic: sensors/desk}
      door: {topic: sensors/door}
