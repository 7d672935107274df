# An org that hosts the example app. With the sample credentials it answers only on loopback.
listen: 127.0.0.1:8443
org_id: 00Dx00000000001
org_name: Acme
users:
  - {id: 005x00000000001, username: ada@example.com, name: Ada, password: sample-password}
apps:
  - client_id: fleet-canvas
    client_secret: sample-secret
    name: Fleet Console
    scopes: [api]
    flows: [canvas, web_server]   # web_server is how a user approves the app
    redirect_uris: ["${CANVAS_APP:-http://localhost:3000}/approved"]
    canvas: {url: "${CANVAS_APP:-http://localhost:3000}/canvas"}
