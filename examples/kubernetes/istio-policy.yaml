# Has the backend's Istio sidecar ask Tokengate about every request. The provider
# is defined in istio-mesh.yaml.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: tokengate
spec:
  selector:
    matchLabels: {app: backend}
  action: CUSTOM
  provider: {name: tokengate}
  # Every path: Tokengate's own routes say which are public, and it removes
  # forged identity headers from those too.
  rules:
    - {}
