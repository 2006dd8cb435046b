# Put PUBLIC_URL, EMAIL_URL, SECRET_KEY, ENCRYPTION_KEY and POSTGRES_PASSWORD in a file named .env beside this one.
# Make the last three with `openssl rand -hex 32`, and put an HTTPS proxy in front of port 8000.
# docs/operating.md has the rest.
x-meterbook: &meterbook
  build: .
  restart: unless-stopped
  stop_grace_period: 30s
  env_file: .env
  environment:
    DATABASE_URL: postgresql://meterbook:${POSTGRES_PASSWORD:?}@postgres/meterbook
    REDIS_URL: redis://redis
    PUBLIC_URL: ${PUBLIC_URL:?}
    SECRET_KEY: ${SECRET_KEY:?}
    ENCRYPTION_KEY: ${ENCRYPTION_KEY:?}
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_started}

services:
  migrate:
    <<: *meterbook
    command: migrate
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}
  web:
    <<: *meterbook
    ports: ["127.0.0.1:8000:8000"]
  worker:
    <<: *meterbook
    command: worker
  beat:
    <<: *meterbook
    command: beat
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: meterbook
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck:
      test: pg_isready --host 127.0.0.1 --username meterbook
      interval: 2s
      retries: 30
  redis:
    image: valkey/valkey:8
    restart: unless-stopped
    command: valkey-server --save ""

volumes:
  postgres:
