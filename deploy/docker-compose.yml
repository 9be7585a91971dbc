# Run ./make-secrets.sh once, then: docker compose up -d
x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local}

services:
  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0
    command: [sh, -c, "sh /mosquitto/config/passwords.sh /run/users /tmp/passwords && chown mosquitto /tmp/passwords && exec mosquitto -c /mosquitto/config/mosquitto.conf"]
    ports: ["${MQTT_ADDRESS:-127.0.0.1}:1883:1883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - ./secrets/mqtt:/run/users:ro
      - mosquitto:/mosquitto/data

  fusiond:
    <<: *service
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: run /etc/fusiond/fusiond.yaml --watch --http 0.0.0.0:9464
    depends_on: [mosquitto]
    read_only: true
    cap_drop: [ALL]
    ports: ["127.0.0.1:9464:9464"]
    secrets: [fusiond_password]
    volumes:
      - ./fusiond:/etc/fusiond:ro
      - fusiond:/var/lib/fusiond

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fusiond.json
    ports: ["127.0.0.1:3000:3000"]
    secrets: [grafana_password]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/fusiond.json:/etc/grafana/dashboards/fusiond.json:ro
      - grafana:/var/lib/grafana

secrets:
  fusiond_password: {file: ./secrets/mqtt/fusiond}
  grafana_password: {file: ./secrets/grafana}

volumes:
  mosquitto:
  fusiond:
  prometheus:
  grafana:
