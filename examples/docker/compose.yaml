# An org, and a backend behind the sidecar. See README.md.
name: tokengate

x-tokengate: &tokengate
  build:
    context: ../..
    dockerfile: examples/docker/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  issuer:
    <<: *tokengate
    command: [issuer, --config, /etc/tokengate/issuer.yaml, --data, /var/lib/tokengate]
    environment:
      FLEET_SECRET: ${FLEET_SECRET:?set it to a long random text}
    ports: ["127.0.0.1:8443:8443"]
    tmpfs: [/tmp]
    volumes:
      - ./issuer.yaml:/etc/tokengate/issuer.yaml:ro
      - org:/var/lib/tokengate

  sidecar:
    <<: *tokengate
    command: [serve, --config, /etc/tokengate/tokengate.yaml]
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ./tokengate.yaml:/etc/tokengate/tokengate.yaml:ro
    networks: [default, behind]
    depends_on: [issuer, backend]

  # It answers with the headers that it got. Only the sidecar shares its network.
  backend:
    image: traefik/whoami:v1.11
    command: [--port, "9000"]
    networks: [behind]

networks:
  behind: {internal: true}

volumes:
  org:
