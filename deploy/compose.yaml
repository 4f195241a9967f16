# The gateway with HAPI and Redis, to try out on one machine. It lets anyone in
# who can reach localhost:8080, and HAPI forgets its data when it is removed.
#
#	docker compose -f deploy/compose.yaml up --build
name: consentgate

services:
  gateway:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      SITE_ADDRESS: ":8080"
      PUBLIC_URL: http://localhost:8080
      FHIR_SERVER: http://hapi:8080/fhir
      REDIS_URL: redis://:${REDIS_PASSWORD:-trial}@redis:6379
    ports:
      - "127.0.0.1:8080:8080"
    volumes:
      - ./compose.Caddyfile:/etc/consentgate/Caddyfile:ro
      - gateway:/data
    networks: [front, back]
    # It need not wait for them: /readyz fails until both answer.
    depends_on: [hapi, redis]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8080/readyz"]
      interval: 5s
      start_period: 3m
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  hapi:
    image: hapiproject/hapi:v8.8.0-1
    networks: [back]

  redis:
    image: redis:7.4.2-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction, --requirepass, "${REDIS_PASSWORD:-trial}"]
    networks: [back]

networks:
  front:
  # No port of these two is published, so clients get to them only through the gateway.
  back:
    internal: true

volumes:
  gateway:
