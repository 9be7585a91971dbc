# Shards with no disk. They need Kubernetes 1.31 or later, an image built from deploy/Dockerfile, a broker
# such as nats.yaml, and:
#   kubectl create secret generic fusiond --from-file=password=FILE
apiVersion: v1
kind: ConfigMap
metadata:
  name: fusiond
data:
  fusiond.yaml: |
    broker:
      # The first name gives any node, which spreads the shards; the others are there when that one is down.
      url: [mqtt://nats:1883, mqtt://nats-0.nats:1883, mqtt://nats-1.nats:1883, mqtt://nats-2.nats:1883]
      username: fusiond
      password_file: /run/secrets/fusiond/password
      client_id: fusiond
    state: broker
    log_format: json
    groups:
      hall: {period: 10s, sensors: {a: {}, b: {}, c: {}}}
      roof: {period: 10s, sensors: {a: {}, b: {}, c: {}}}
---
# With the standbys counted in, a drain never takes a shard and its standby at once.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fusiond
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: fusiond}
---
apiVersion: v1
kind: Service
metadata:
  name: fusiond
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a shard that has lost its broker must still be scraped
  selector: {app.kubernetes.io/name: fusiond}
  ports:
    - {name: http, port: 9464}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fusiond
spec:
  replicas: 2  # keep equal to SHARDS
  serviceName: fusiond
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: fusiond, app.kubernetes.io/component: shard}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fusiond, app.kubernetes.io/component: shard}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60  # for the last checkpoint
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:  # a shard and its standby have the same index
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: fusiond}
                matchLabelKeys: [apps.kubernetes.io/pod-index]
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: fusiond}
      containers:
        - name: fusiond
          image: fusiond:0.1.0
          args: [run, /etc/fusiond/fusiond.yaml, --shard, $(SHARD)/$(SHARDS), --watch, --http, "0.0.0.0:9464"]
          env:
            - name: SHARDS
              value: "2"
            - name: SHARD
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
          ports:
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 15
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/fusiond, readOnly: true}
            - {name: password, mountPath: /run/secrets/fusiond, readOnly: true}
      volumes:
        - {name: config, configMap: {name: fusiond}}
        - {name: password, secret: {secretName: fusiond}}
