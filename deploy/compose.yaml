# A private DHT and three nodes, each with a hub. In this folder:
#
#   mkdir -m 700 secrets && rendezvous secret > secrets/room && chmod 644 secrets/room
#   docker compose up --build
#   docker compose exec one rendezvous token create me --scope read --scope write
#
# The dashboards are then at https://127.0.0.1:8441, :8442 and :8443.

x-hardened: &hardened
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *hardened
  command: >-
    serve room --dht dht:6881 --listen 0.0.0.0:4000 --hub 0.0.0.0:8443
    --history 24h --secret-file /run/secrets/room
  depends_on: [dht]
  secrets: [room]

services:
  dht:
    <<: *hardened
    command: dht --listen 0.0.0.0:6881
    volumes: ["dht:/data"]
  one:
    <<: *node
    ports: ["127.0.0.1:8441:8443"]
    volumes: ["one:/data"]
  two:
    <<: *node
    ports: ["127.0.0.1:8442:8443"]
    volumes: ["two:/data"]
  three:
    <<: *node
    ports: ["127.0.0.1:8443:8443"]
    volumes: ["three:/data"]

secrets:
  room:
    file: secrets/room

volumes:
  dht:
  one:
  two:
  three:
