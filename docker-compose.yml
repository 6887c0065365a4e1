# One experiment: `docker compose up`, or `AGENTS=8 docker compose up`. See docs/compose.md.
# No port is published. --insecure covers only this project's private network.
services:
  coordinator:
    image: ${IMAGE:-banditfleet}
    pull_policy: build
    build:
      context: .
      args: [BASE_IMAGE, EXTRAS, PIP_NO_INDEX]
    command: >-
      coordinator --listen 0.0.0.0:7600 --admin 0.0.0.0:7601 --insecure
      --state-dir /var/lib/banditfleet/state
    volumes:
      - state:/var/lib/banditfleet/state
    restart: on-failure:3

  environment:
    image: ${IMAGE:-banditfleet}
    pull_policy: never
    depends_on: [coordinator]
    # The wrapper needs root to give the results to you. The environment itself runs without it.
    user: root
    entrypoint: [python, /opt/banditfleet/experiment.py]
    command: --listen 0.0.0.0:7602 --insecure
    environment:
      BANDITFLEET_COORDINATOR_ADMIN: coordinator:7601
      BANDITFLEET_AGENTS: ${AGENTS:-3}
      BANDITFLEET_WORLD: ${WORLD:-}
      BANDITFLEET_ROUNDS: ${ROUNDS:-}
      BANDITFLEET_SYNC: ${SYNC:-}
      BANDITFLEET_PRESET: ${PRESET:-}
      BANDITFLEET_SEED: ${SEED:-}
      OPTIONS: ${OPTIONS:-}
    volumes:
      # Two mounts, because the short form takes RESULTS=out for a volume's name, and the long form
      # does not create a missing ./results in every version of Compose.
      - ./results:/results
      - {type: bind, source: "${RESULTS:-/dev/null}", target: /chosen-results}
      - .:/project:ro
      - {type: bind, source: "${DATA:-/dev/null}", target: /input/data, read_only: true}
      - {type: bind, source: "${PROBLEM:-/dev/null}", target: /input/problem.py, read_only: true}
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 7602), 2)"]
      interval: 1s
      start_period: 10m

  agent:
    image: ${IMAGE:-banditfleet}
    pull_policy: never
    depends_on:
      environment:
        condition: service_healthy
    deploy:
      replicas: ${AGENTS:-3}
    command: >-
      agent --coordinator coordinator:7600 --environment environment:7602
      --listen 0.0.0.0:7604 --insecure
    environment:
      # Used only if it names a rule file.
      BANDITFLEET_SYNC: /project/${SYNC:-}
    volumes:
      - .:/project:ro
    # An agent listens only on a graph. The environment's deadline watches it.
    healthcheck:
      disable: true

volumes:
  state:
