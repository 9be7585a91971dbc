# A worker for each sensor, and a centre that fuses their estimates:
#   docker compose -f docker-compose.yml -f docker-compose.split.yml up -d
x-worker: &worker
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local}
  depends_on: [mosquitto]
  read_only: true
  cap_drop: [ALL]
  secrets: [fusiond_password]
  networks: {default: {aliases: [workers]}}  # the name by which Prometheus finds them all
  volumes:
    - ./fusiond:/etc/fusiond:ro
    - fusiond:/var/lib/fusiond

services:
  fusiond:
    command: run /etc/fusiond/fusiond.yaml --watch --http 0.0.0.0:9464 --role centre
  worker-shelf:
    <<: *worker
    command: run /etc/fusiond/fusiond.yaml --watch --http 0.0.0.0:9464 --role worker --sensor shelf
  worker-desk:
    <<: *worker
    command: run /etc/fusiond/fusiond.yaml --watch --http 0.0.0.0:9464 --role worker --sensor desk
  worker-door:
    <<: *worker
    command: run /etc/fusiond/fusiond.yaml --watch --http 0.0.0.0:9464 --role worker --sensor door
