# PostgreSQL and the server in front of it; see docs/compose.md.

services:
  postgres:
    image: ${HMHYBRID_PG_IMAGE:-postgres:17-trixie}
    command: postgres -c shared_buffers=1GB -c max_wal_size=4GB -c max_connections=300
    # For parallel queries, which outgrow Docker's 64 MB.
    shm_size: 1gb
    environment:
      POSTGRES_PASSWORD: ${HMHYBRID_ADMIN_PASSWORD:-postgres}
      APP_PASSWORD: ${HMHYBRID_APP_PASSWORD:-app}
      # Named, because the image's default differs between versions.
      PGDATA: /var/lib/postgresql/data
    volumes:
      - data:/var/lib/postgresql/data
      - ./scripts/compose-init.sql:/docker-entrypoint-initdb.d/app.sql:ro
    ports:
      - "127.0.0.1:${HMHYBRID_PG_PORT:-15432}:5432"
    healthcheck:
      # Over TCP: during its first start, the image runs a passing server on the socket alone.
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=app", "--dbname=app"]
      interval: 3s
      timeout: 15s
      start_period: 5m
    # A fast shutdown, with time for its checkpoint.
    stop_signal: SIGINT
    stop_grace_period: 1m
    restart: unless-stopped

  server: &server
    build:
      # scripts/compose-up sets these two to pack a binary that is already built.
      context: ${HMHYBRID_BUILD_CONTEXT:-.}
      target: ${HMHYBRID_BUILD_TARGET:-server}
      args:
        RUST_IMAGE: ${HMHYBRID_RUST_IMAGE:-rust:1-slim-trixie}
        DEBIAN_IMAGE: ${HMHYBRID_DEBIAN_IMAGE:-debian:trixie-slim}
        POSTGRES_IMAGE: ${HMHYBRID_PG_IMAGE:-postgres:17-trixie}
        PROFILE: ${HMHYBRID_PROFILE:-release}
    # This also stops the server first, while it still has somewhere to drain to.
    depends_on:
      postgres:
        condition: service_healthy
    environment:
      HMHYBRID_DATABASE_URL: postgres://app:${HMHYBRID_APP_PASSWORD:-app}@postgres/app
      # It listens on the stack's own network, and is published on loopback only.
      HMHYBRID_ALLOW_UNAUTHENTICATED: "on"
      HMHYBRID_HTTP_LISTEN: 0.0.0.0:7433
      # The server ignores an empty variable.
      HMHYBRID_DURABILITY: ${HMHYBRID_DURABILITY:-}
      HMHYBRID_FLUSH_INTERVAL: ${HMHYBRID_FLUSH_INTERVAL:-}
      HMHYBRID_MAX_LAG: ${HMHYBRID_MAX_LAG:-}
      HMHYBRID_LEASE: ${HMHYBRID_LEASE:-}
      HMHYBRID_WRITE_THROUGH: ${HMHYBRID_WRITE_THROUGH:-}
      HMHYBRID_CONNECTIONS: ${HMHYBRID_CONNECTIONS:-}
      HMHYBRID_MEMORY: ${HMHYBRID_MEMORY:-}
      HMHYBRID_LOG: ${HMHYBRID_LOG:-}
      HMHYBRID_LOG_FORMAT: ${HMHYBRID_LOG_FORMAT:-}
      HMHYBRID_APP_TOKEN: ${HMHYBRID_APP_TOKEN:-}
      HMHYBRID_ADMIN_TOKEN: ${HMHYBRID_ADMIN_TOKEN:-}
      # For the health check, and for `docker compose exec`.
      HMHYBRID_TOKEN: ${HMHYBRID_ADMIN_TOKEN:-}
      HMHYBRID_ARCHIVE_STORE: /var/lib/hmhybrid/archive
      HMHYBRID_ARCHIVE_CACHE: ${HMHYBRID_ARCHIVE_CACHE:-}
      HMHYBRID_ARCHIVE_WORK: ${HMHYBRID_ARCHIVE_WORK:-}
    volumes:
      # The only copy of archived rows. Back it up with the database.
      - archive:/var/lib/hmhybrid/archive
    ports:
      - "127.0.0.1:${HMHYBRID_GRPC_PORT:-7432}:7432"
      - "127.0.0.1:${HMHYBRID_HTTP_PORT:-0}:7433"
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Above the longest stop in server/src/limits.rs: 2 DRAIN_WAIT + GOODBYE_WAIT + TURN_WAIT,
    # and the archive's CLOSE_WAIT.
    stop_grace_period: 3m
    restart: unless-stopped

  # `docker compose --profile standby up`. Whichever of the two has the lease leads.
  standby:
    <<: *server
    profiles: [standby]
    ports:
      - "127.0.0.1:${HMHYBRID_STANDBY_PORT:-7442}:7432"
      - "127.0.0.1:${HMHYBRID_STANDBY_HTTP_PORT:-0}:7433"

volumes:
  data:
  archive:
