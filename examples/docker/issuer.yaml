# yaml-language-server: $schema=../../schemas/issuer.schema.json
url: http://127.0.0.1:8443               # as clients on the host reach it
listen: 0.0.0.0:8443
org_id: 00Dx00000000001
users:
  - {id: 005x00000000001, username: ada@example.com}
accounts:
  - {id: 001x00000000001, name: Acme}
apps:
  - client_id: fleet-app
    client_secret: ${FLEET_SECRET}
    scopes: [api, openid]
    flows: [client_credentials, asset]
    run_as: ada@example.com
    audiences: [https://api.acme.example]
    asset_tokens: {audiences: [https://api.acme.example]}
