# For a Redis that already listens on this machine's 127.0.0.1:6379, which only the host's network reaches:
#
#   docker compose -p mavevents -f examples/docker-compose.host.yml up -d
#
# The links and the board are then the host's own, as without Docker. Settings go into mavevents.env.
x-service: &service
  build: ..
  network_mode: host
  init: true
  restart: unless-stopped
  logging: {driver: json-file, options: {max-size: 10m, max-file: "3"}}
  env_file: [{path: ../mavevents.env, required: false}]
  environment:
    REDIS_HOST: 127.0.0.1  # else `up` would start a Redis of its own while the host's is down
    MAVEVENTS_REDIS_WAIT: inf

services:
  workers:
    <<: *service
    command: [mavevents, up, --data-dir, /var/lib/mavevents]
    volumes: [bridge:/var/lib/mavevents]  # the bridge's spool

  web:
    <<: *service
    command: [mavevents, web]

volumes:
  bridge:
