# An org with every flow on, for the commands in docs/flows.md, which set ORG and WORK.
# With the sample credentials it answers only on loopback.
url: "${ORG}"
org_id: 00Dx00000000001
org_name: Acme
users:
  - {id: 005x00000000001, username: ada@example.com, name: Ada, password: sample-password}
apps:
  - client_id: fleet-app
    client_secret: sample-secret
    certificate_file: "${WORK}/cert.pem"
    redirect_uris: [http://127.0.0.1:3000/callback]
    scopes: [api, web, refresh_token, lightning]
    flows: [web_server, user_agent, refresh, client_credentials, password, device, jwt_bearer,
            asset, token_exchange, guest, hybrid, saml_bearer, canvas]
    preauthorized: true
    run_as: ada@example.com
    asset_tokens: {audiences: [https://api.acme.example]}
    canvas: {url: http://127.0.0.1:3000/canvas}
token_handlers:
  - name: Provider
    default: true
    token_types: [saml2]
    saml: {issuer: https://idp.example, certificate_file: "${WORK}/cert.pem"}
single_sign_on:
  - {name: Provider, issuer: https://idp.example, certificate_file: "${WORK}/cert.pem"}
