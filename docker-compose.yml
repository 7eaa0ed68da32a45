# Settings go into mavevents.env, as MAVEVENTS_<NAME>=value. See docs/deployment.md.
name: mavevents

x-logging: &logging
  driver: json-file
  options: {max-size: 10m, max-file: "3"}

x-service: &service
  build: .
  init: true
  restart: unless-stopped
  logging: *logging
  env_file:
    - docker/defaults.env
    - {path: mavevents.env, required: false}
  # The shell and .env override mavevents.env, but only with a non-empty value. An empty one would erase the file's
  # value, so in that case the variable's name expands without its prefix.
  environment:
    - ${REDIS_URL:+REDIS}_URL=${REDIS_URL:-}
    - ${MAVEVENTS_PREFIX:+MAVEVENTS}_PREFIX=${MAVEVENTS_PREFIX:-}
    - ${MAVEVENTS_DRONES:+MAVEVENTS}_DRONES=${MAVEVENTS_DRONES:-}
    - ${MAVEVENTS_LINKS:+MAVEVENTS}_LINKS=${MAVEVENTS_LINKS:-}
    - ${MAVEVENTS_WEB_TOKEN:+MAVEVENTS}_WEB_TOKEN=${MAVEVENTS_WEB_TOKEN:-}
    - ${MAVEVENTS_NOTIFY_URLS:+MAVEVENTS}_NOTIFY_URLS=${MAVEVENTS_NOTIFY_URLS:-}

# A health check starts Python, so its interval is long. During the start period Docker runs it every 5 s.
x-check: &check
  interval: 60s
  timeout: 10s
  retries: 2
  start_period: 60s

services:
  redis:
    image: redis:8-alpine
    command: [redis-server, --bind, 0.0.0.0, --port, "6379", --dir, /data, --appendonly, "yes"]
    restart: unless-stopped
    logging: *logging
    ports: ["127.0.0.1:${REDIS_PUBLISHED_PORT:-6379}:6379"]
    volumes: [redis:/data]
    healthcheck:
      <<: *check
      test: [CMD, redis-cli, -p, "6379", ping]

  # The default link is set here, so that it also applies when mavevents.env sets an empty MAVEVENTS_LINKS.
  bridge:
    <<: *service
    command: [sh, -c, "MAVEVENTS_LINKS=$${MAVEVENTS_LINKS:-udpin:0.0.0.0:14540} exec mavevents worker bridge"]
    ports: ["${MAVLINK_PORT:-14540}:14540/udp"]
    volumes: [bridge:/var/lib/mavevents]  # the spool, and MAVEVENTS_RECORD=/var/lib/mavevents/recordings
    healthcheck:
      <<: *check
      test: [CMD, mavevents, status, --check, bridge]

  metadata:
    <<: *service
    command: [mavevents, worker, metadata]
    healthcheck:
      <<: *check
      test: [CMD, mavevents, status, --check, metadata]

  parser:
    <<: *service
    command: [mavevents, worker, parser]
    healthcheck:
      <<: *check
      test: [CMD, mavevents, status, --check, parser]

  health:
    <<: *service
    command: [mavevents, worker, health]
    healthcheck:
      <<: *check
      test: [CMD, mavevents, status, --check, health]

  # Other containers can reach it, so it needs a token. `docker compose logs web` shows its address.
  web:
    <<: *service
    command: [mavevents, web, --host, 0.0.0.0, --port, "8080", --random-token]
    hostname: web  # the board accepts its host name in the Host header
    ports: ["127.0.0.1:${WEB_PUBLISHED_PORT:-8080}:8080"]
    volumes: [web:/var/lib/mavevents]
    healthcheck:
      <<: *check
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8080/healthz')"]

  # Set MAVEVENTS_NOTIFY_URLS in mavevents.env. See docs/notifications.md.
  notify:
    <<: *service
    profiles: [notify]
    command: [mavevents, notify]

  sim:
    <<: *service
    profiles: [sim]
    command: [mavevents, sim, --link, "udpout:bridge:14540"]

volumes:
  bridge:
  redis:
  web:
