# A scrape job for a Prometheus in the cluster, whose account may list and watch pods.
# Load alerts.yml beside it.
scrape_configs:
  - job_name: fusiond
    kubernetes_sd_configs:
      - role: pod
        selectors: [{role: pod, label: app.kubernetes.io/name=fusiond}]
    relabel_configs:
      - {source_labels: [__meta_kubernetes_pod_container_port_name], regex: http, action: keep}
      - {source_labels: [__meta_kubernetes_pod_name], target_label: instance}  # outlasts the pod's address
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
