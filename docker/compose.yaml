# PostgreSQL with the extension, the daemon and Prometheus. docs/operating/deployment.md walks through it.
name: rowcast

services:
  postgres:
    build:
      context: ..
      dockerfile: docker/postgres.Dockerfile
      args:
        PG_VERSION: ${PG_VERSION:-13.1}
    command:
      - postgres
      - --rowcast.daemon=daemon:7654
      - --rowcast.token=${ROWCAST_TOKEN:?Set ROWCAST_TOKEN to a secret, such as the output of openssl rand -hex 32}
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD}
      PGDATA: /data/cluster
    ports:
      - 127.0.0.1:5432:5432
    shm_size: 1gb
    volumes:
      - data:/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=postgres]
      interval: 5s
    restart: unless-stopped

  daemon:
    build: &rowcast
      context: ..
      dockerfile: docker/daemon.Dockerfile
    command: [serve, --allow-missing, --token-file=/run/secrets/token]
    secrets: [token]
    volumes:
      - models:/models
    cap_drop: [ALL]
    restart: unless-stopped

  # docker compose run --rm train
  train:
    build: *rowcast
    profiles: [train]
    entrypoint: [rowcast, train, --out=/models/model.rowcast]
    command: []
    environment:
      PGHOST: postgres
      PGUSER: postgres
      PGPASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD}
      PGDATABASE: ${PGDATABASE:-postgres}
    volumes:
      - models:/models
    healthcheck:
      disable: true
    depends_on:
      postgres:
        condition: service_healthy

  prometheus:
    image: prom/prometheus:v2.53.0
    secrets: [token]
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - metrics:/prometheus
    restart: unless-stopped

secrets:
  token:
    environment: ROWCAST_TOKEN

volumes:
  data: {}
  metrics: {}
  models: {}
