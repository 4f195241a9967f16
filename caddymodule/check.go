package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhir/r4"
	"github.com/consentgate/consentgate/internal/policy"
	"github.com/consentgate/consentgate/internal/profile"
	"github.com/consentgate/consentgate/internal/upstream"
)

// wrong names the setting that an error is about, and its place in the Caddyfile.
func (s *settings) wrong(name string, err error) error {
	if err == nil {
		return nil
	}
	if text := err.Error(); !strings.HasPrefix(text, name+":") && !strings.HasPrefix(text, name+" ") {
		err = fmt.Errorf("%s: %w", name, err)
	}
	if line := cmp.Or(s.CaddyfileLines[name], s.CaddyfileLines[directive]); line != "" {
		return fmt.Errorf("%w, at %s", err, line)
	}
	return err
}

// check finds what is wrong without opening any file.
func (s *settings) check() error {
	var problems []error
	expect := func(name string, ok bool, format string, args ...any) {
		if !ok {
			problems = append(problems, s.wrong(name, fmt.Errorf(format, args...)))
		}
	}
	_, err := upstream.ParseBase(s.Server)
	expect(directive, err == nil, "%v", err)
	for _, alias := range s.ServerAliases {
		_, err := upstream.ParseBase(alias)
		expect("server_alias", err == nil, "%v", err)
	}
	if s.PublicURL != "" {
		u, err := upstream.ParseBase(s.PublicURL)
		expect("public_url", err == nil && u.Path == "", "give a scheme and a host alone, such as https://fhir.example.org")
	}
	for segment := range strings.SplitSeq(strings.Trim(s.BasePath, "/"), "/") {
		expect("base_path", fhir.ValidID(segment) || strings.Trim(s.BasePath, "/") == "", "%q is not a plain path, such as /fhir", s.BasePath)
	}
	for _, origin := range s.CORSOrigins {
		expect("cors_origins", origin == "*" || origin == "none" || isOrigin(origin),
			"%q is not *, none, or an origin as browsers send it, such as https://app.example.org", origin)
	}
	expect("server_token", s.ServerToken == "" || s.ServerOAuth == nil, "give either this or server_oauth")
	if o := s.ServerOAuth; o != nil {
		expect("server_oauth", strings.HasPrefix(o.TokenURL, "http") && o.ClientID != "" && o.ClientSecret != "", "it needs a token URL, client_id and client_secret")
	}
	expect(directive, len(s.JWT)+len(s.AllowAnonymous) > 0 || s.otherWays(), "there is no way to authenticate: add jwt, partner, or allow_anonymous with roles")

	roles := caller.KnownRoles()
	for _, role := range s.AllowAnonymous {
		expect("allow_anonymous", slices.Contains(roles, role), "%q is none of %v", role, roles)
	}
	for name, role := range s.AllowOperations {
		expect("allow_operation", strings.HasPrefix(name, "$") && fhir.ValidID(name[1:]), "%q is not a name such as $stats", name)
		expect("allow_operation", slices.Contains(roles, role), "%q is none of %v", role, roles)
	}
	for name, types := range map[string][]string{"recorder_types": s.RecorderTypes, "release_unattributed": s.ReleaseUnattributed} {
		for _, resourceType := range types {
			expect(name, r4.IsType(resourceType), "%q is not an R4 resource type", resourceType)
		}
	}
	err = policy.CheckImplicit(s.ImplicitPolicy)
	expect("implicit_policy", err == nil, "%v", err)
	expect("consent_profile", s.ConsentProfile == "" || profile.Known(s.ConsentProfile) == nil, "%q is none of basic, intermediate and advanced", s.ConsentProfile)
	_, err = time.LoadLocation(s.TimeZone)
	expect("time_zone", err == nil, "%q is not a zone such as America/New_York", s.TimeZone)
	expect("max_staleness", s.MaxStaleness == 0 || time.Duration(s.MaxStaleness) >= 100*time.Millisecond, "it must be 100ms or more")
	expect("max_depth", s.MaxDepth <= 10_000, "it must be 10000 or less")
	for name, value := range map[string]int64{
		"server_timeout": int64(s.ServerTimeout), "feed_overlap": int64(s.FeedOverlap), "sweep_interval": int64(s.SweepInterval), "user_link_lifetime": int64(s.UserLinkLifetime),
		"memory_budget": s.MemoryBudget, "max_depth": int64(s.MaxDepth), "max_page_queries": int64(s.MaxPageQueries), "max_count": int64(s.MaxCount),
	} {
		expect(name, value >= 0, "it must be more than zero")
	}
	for name, size := range map[string]int64{"max_request_size": s.MaxRequestSize, "max_response_size": s.MaxResponseSize} {
		expect(name, size >= 0 && size < 2<<30, "it must be more than zero, and under 2GiB")
	}
	return errors.Join(problems...)
}

// isOrigin is false for what could never equal an Origin header.
func isOrigin(text string) bool {
	u, err := url.Parse(text)
	return err == nil && u.Host != "" && text == u.Scheme+"://"+strings.ToLower(u.Host) && !strings.Contains(text, "*")
}
