# The three-node broker. It needs the secret that fusiond.yaml names, and:
#   kubectl create configmap nats --from-file=deploy/nats/node.conf
apiVersion: v1
kind: Service
metadata:
  name: nats
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # the nodes must find each other before any is ready
  selector: {app.kubernetes.io/name: nats}
  ports:
    - {name: mqtt, port: 1883}
    - {name: cluster, port: 6222}
---
# The cluster's own port asks for no password.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: nats
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: nats}
  ingress:
    - ports: [{port: 1883}]
    - ports: [{port: 6222}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: nats}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nats
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: nats}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nats
spec:
  replicas: 3
  serviceName: nats
  podManagementPolicy: Parallel
  minReadySeconds: 30  # for a node to catch up, before an update takes the next
  selector:
    matchLabels: {app.kubernetes.io/name: nats}
  template:
    metadata:
      labels: {app.kubernetes.io/name: nats}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10002
        fsGroup: 10002
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: nats}
      containers:
        - name: nats
          image: nats:2.9
          args: [-c, /etc/nats/node.conf]
          env:
            - {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: PASSWORD, valueFrom: {secretKeyRef: {name: fusiond, key: password}}}
            - {name: MQTT_PASSWORD, value: '"$(PASSWORD)"'}
            - {name: MQTT_LISTEN, value: '"0.0.0.0:1883"'}
            - {name: CLUSTER_LISTEN, value: '"0.0.0.0:6222"'}
            - {name: NATS_LISTEN, value: '"127.0.0.1:4222"'}
            - {name: STORE_DIR, value: '"/data"'}
            - {name: ROUTE_1, value: '"nats://nats-0.nats:6222"'}
            - {name: ROUTE_2, value: '"nats://nats-1.nats:6222"'}
            - {name: ROUTE_3, value: '"nats://nats-2.nats:6222"'}
          ports:
            - {name: mqtt, containerPort: 1883}
            - {name: cluster, containerPort: 6222}
          readinessProbe:
            tcpSocket: {port: mqtt}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/nats, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - {name: config, configMap: {name: nats}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
