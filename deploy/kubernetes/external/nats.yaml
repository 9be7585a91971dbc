# An address at which devices outside the cluster reach the broker of ../nats.yaml:
#   kubectl apply -f deploy/kubernetes/external
# The listener has no TLS, so only private networks are let in. Narrow the ranges to your own.
apiVersion: v1
kind: Service
metadata:
  name: nats-external
spec:
  type: LoadBalancer  # NodePort, without the ranges, where the cluster has no load balancer
  loadBalancerSourceRanges: [10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16]
  selector: {app.kubernetes.io/name: nats}
  ports:
    - {name: mqtt, port: 1883, targetPort: mqtt}
