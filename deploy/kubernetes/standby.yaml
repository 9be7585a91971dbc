# A standby for each shard of fusiond.yaml. Apply a change here after that one has rolled out, so that every
# group has a process at all times.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fusiond-standby
spec:
  replicas: 2  # keep equal to SHARDS
  serviceName: fusiond
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: fusiond, app.kubernetes.io/component: standby}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fusiond, app.kubernetes.io/component: standby}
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
          args: [run, /etc/fusiond/fusiond.yaml, --shard, $(SHARD)/$(SHARDS), --standby, --watch, --http, "0.0.0.0:9464"]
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
