# Adds mavevents to a stack whose Redis is the service `redis`:
#
#   MAVEVENTS_SOURCE=/path/to/mavevents docker compose -f docker-compose.yml -f docker-compose.add.yml up
#
# One container runs all four workers under the manager, so the `state:` routes work.
services:
  mavevents:
    build: ${MAVEVENTS_SOURCE:-../mavevents}
    command: [mavevents, up]
    init: true
    restart: unless-stopped
    logging: {driver: json-file, options: {max-size: 10m, max-file: "3"}}
    ports: ["14540:14540/udp"]
    volumes: [mavevents:/var/lib/mavevents]  # the bridge's spool
    environment:
      MAVEVENTS_DATA_DIR: /var/lib/mavevents
      REDIS_URL: redis://redis:6379
      MAVEVENTS_REDIS_WAIT: inf
      MAVEVENTS_LINKS: udpin:0.0.0.0:14540
      MAVEVENTS_DRONES: 1=scout
      MAVEVENTS_TELEMETRY: "true"

volumes:
  mavevents:
