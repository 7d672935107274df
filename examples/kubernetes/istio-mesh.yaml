# Not a manifest: merge this into the mesh's configuration, as Helm values for
# istiod or under an IstioOperator's spec. It names the service of extauthz.yaml.
meshConfig:
  extensionProviders:
    - name: tokengate
      envoyExtAuthzGrpc:
        service: tokengate.default.svc.cluster.local
        port: 9191
        timeout: 2s              # Istio's default is ten minutes
        failOpen: false
        statusOnError: "503"     # so that an outage does not tell devices that their tokens are bad
