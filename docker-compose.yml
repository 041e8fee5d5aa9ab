# docker compose up --build --scale worker=3
# Any other PROXFLOW_* setting goes in a file named .env beside this one.
name: proxflow

x-proxflow: &proxflow
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 20s
  env_file:
    - path: .env
      required: false
  depends_on:
    redis:
      condition: service_healthy

services:
  api:
    <<: *proxflow
    command: [api]
    environment:
      PROXFLOW_REDIS_URL: redis://redis:6379
      PROXFLOW_API_KEYS: ${PROXFLOW_API_KEYS:-}
      # Safe only while the port below is published on loopback. Set keys before you widen it.
      PROXFLOW_ALLOW_UNAUTHENTICATED: "true"
    ports:
      - 127.0.0.1:8000:8000
    networks: [default, store]

  worker:
    <<: *proxflow
    command: [worker]
    environment:
      PROXFLOW_REDIS_URL: redis://redis:6379
    # A worker has no port. The API's /readyz counts the live ones.
    healthcheck:
      disable: true
    networks: [store]

  redis:
    image: redis:7.4-alpine
    command: >-
      redis-server --appendonly yes --appendfsync always --save ""
      --maxmemory 4608mb --maxmemory-policy noeviction
    restart: unless-stopped
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 2s
      timeout: 2s
      start_period: 60s
    volumes:
      - jobs:/data
    networks: [store]

networks:
  store:
    internal: true

volumes:
  jobs:
