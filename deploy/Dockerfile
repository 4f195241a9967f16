# From the top of the repository:
#
#	docker build -f deploy/Dockerfile -t consentgate .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=unreleased
RUN CGO_ENABLED=0 go build -trimpath -buildvcs=false -tags=nobadger,nomysql,nopgx -o /consentgate \
	-ldflags "-s -w -X 'github.com/caddyserver/caddy/v2.CustomVersion=consentgate $VERSION on Caddy'" ./cmd/consentgate

FROM alpine:3.23
RUN adduser -D -H -u 10001 consentgate && install -d -o consentgate -g consentgate -m 700 /data
COPY --from=build /consentgate /usr/local/bin/
COPY Caddyfile /etc/consentgate/
WORKDIR /etc/consentgate
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENV XDG_DATA_HOME=/data XDG_CONFIG_HOME=/data SITE_ADDRESS=:8080
# It holds the audit trail, the spools and any certificates.
VOLUME /data
EXPOSE 8080
ENTRYPOINT ["consentgate"]
CMD ["run"]
