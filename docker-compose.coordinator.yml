# A long-lived coordinator for library agents on this host:
#   docker compose -f docker-compose.coordinator.yml up -d
# Its ports are published on loopback only. For other hosts, see docs/machines.md.
services:
  fleet-coordinator:
    image: ${IMAGE:-banditfleet}
    build:
      context: .
      args: [BASE_IMAGE, EXTRAS, PIP_NO_INDEX]
    command: >-
      coordinator --listen 0.0.0.0:7600 --admin 0.0.0.0:7601 --metrics 0.0.0.0:7603 --insecure
      --state-dir /var/lib/banditfleet/state
    ports:
      - 127.0.0.1:${AGENT_PORT:-7600}:7600
      - 127.0.0.1:${ADMIN_PORT:-7601}:7601
      - 127.0.0.1:${METRICS_PORT:-7603}:7603
    volumes:
      - fleet-state:/var/lib/banditfleet/state
    networks: [fleet]
    restart: unless-stopped

networks:
  fleet:

volumes:
  fleet-state:
