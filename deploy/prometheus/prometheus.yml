global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: fusiond
    static_configs:
      - targets: ["fusiond:9464"]
    dns_sd_configs:
      - {names: [workers], type: A, port: 9464}  # only with docker-compose.split.yml
