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
      POSTGRES_DB: ${PGDATABASE:-postgres}
      ROWCAST_ROLE_PASSWORD: ${ROWCAST_ROLE_PASSWORD:?Set ROWCAST_ROLE_PASSWORD to a secret for the role that trains}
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
    build:
      context: ..
      dockerfile: docker/daemon.Dockerfile
    command: [serve, --token-file=/run/secrets/token]
    environment:
      ROWCAST_DB: ${PGDATABASE:-postgres}
      PGHOST: postgres
      PGUSER: rowcast
      PGPASSWORD: ${ROWCAST_ROLE_PASSWORD:?Set ROWCAST_ROLE_PASSWORD to a secret for the role that trains}
    secrets: [token]
    volumes:
      - models:/models
    cap_drop: [ALL]
    restart: unless-stopped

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
