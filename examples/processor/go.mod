module example.org/requirecriteria

go 1.26.8

require (
	github.com/caddyserver/caddy/v2 v2.11.9
	github.com/consentgate/consentgate v0.0.0
)

replace github.com/consentgate/consentgate => ../..
