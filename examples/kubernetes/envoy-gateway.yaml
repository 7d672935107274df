# Has Envoy Gateway ask the service of extauthz.yaml about every request on a route.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: backend
spec:
  parentRefs:
    - name: public               # your Gateway
  hostnames: [api.acme.example]
  rules:
    - backendRefs:
        - {name: backend, port: 80}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: tokengate
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: backend}
  extAuth:
    grpc:
      backendRefs:
        - {name: tokengate, port: 9191}
    timeout: 2s
    failOpen: false
    statusOnError: 503           # so that an outage does not tell devices that their tokens are bad
