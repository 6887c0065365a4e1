# A coordinator and two sites that serve decisions:
#   docker compose -f docker-compose.serve.yml up
# Ports are published on loopback only. --insecure covers only this project's private network.
x-site: &site
  image: ${IMAGE:-banditfleet}
  pull_policy: never
  depends_on: [hub]
  networks: [sites]
  restart: unless-stopped
  # Time to answer the last requests, and for the last sync.
  stop_grace_period: 15s
  healthcheck:
    interval: 5s
    start_period: 30s
  command: >-
    serve --schema /schema.toml --listen 0.0.0.0:7700 --insecure --coordinator hub:7600
    --state-dir /var/lib/banditfleet/state --max-staleness ${MAX_STALENESS:-60}

services:
  hub:
    image: ${IMAGE:-banditfleet}
    pull_policy: build
    build:
      context: .
      args: [BASE_IMAGE, EXTRAS, PIP_NO_INDEX]
    command: >-
      coordinator --listen 0.0.0.0:7600 --admin 0.0.0.0:7601 --metrics 0.0.0.0:7603 --insecure
      --state-dir /var/lib/banditfleet/state
    ports:
      - 127.0.0.1:${METRICS_PORT:-7603}:7603
    volumes:
      - hub-state:/var/lib/banditfleet/state
    networks: [sites]
    restart: unless-stopped

  north:
    <<: *site
    environment:
      BANDITFLEET_AGENT_ID: north
    ports:
      - 127.0.0.1:${NORTH_PORT:-7700}:7700
    volumes:
      - north-state:/var/lib/banditfleet/state
      - {type: bind, source: "${SCHEMA:-./examples/service/schema.toml}", target: /schema.toml, read_only: true}

  south:
    <<: *site
    environment:
      BANDITFLEET_AGENT_ID: south
    ports:
      - 127.0.0.1:${SOUTH_PORT:-7701}:7700
    volumes:
      - south-state:/var/lib/banditfleet/state
      - {type: bind, source: "${SCHEMA:-./examples/service/schema.toml}", target: /schema.toml, read_only: true}

networks:
  sites:

volumes:
  hub-state:
  north-state:
  south-state:
