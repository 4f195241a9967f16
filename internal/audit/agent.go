package audit

import (
	"cmp"
	"net/netip"
	"net/url"
	"strings"

	"github.com/consentgate/consentgate/internal/caller"
)

// parties are the pieces that all events of one Access share. Each agent lacks
// its type, which depends on the event.
type parties struct {
	client, user, gateway, observer text
	hasToken                        bool
	// lastAgents are the agents as they were last written, and the pattern that they were for.
	lastAgents text
	agentsOf   *pattern
}

func claim(c *caller.Caller, name string) string {
	if c == nil {
		return ""
	}
	value, _ := c.Claims[name].(string)
	return value
}

func (p *parties) describe(a *Access) {
	p.lastAgents, p.agentsOf = nil, nil
	p.describeClient(a)
	p.describeUser(a.Caller)
	p.observer = p.observer[:0]
	p.observer.wrap(`{"display":"`, cmp.Or(strings.TrimSpace(a.Gateway), "consentgate"), `"}`)
	p.gateway = append(p.gateway[:0], `"who":`...)
	p.gateway.copy(p.observer)
	p.gateway.raw(`,"requestor":false`)
}

func (p *parties) describeClient(a *Access) {
	address, addressType := known(a.ClientAddress), `","type":"1"}` // a machine name
	if withPort, err := netip.ParseAddrPort(address); err == nil {
		address, addressType = withPort.Addr().String(), `","type":"2"}`
	} else if _, err := netip.ParseAddr(address); err == nil {
		addressType = `","type":"2"}`
	}
	p.client = p.client[:0]
	if id := cmp.Or(claim(a.Caller, "client_id"), claim(a.Caller, "azp"), claim(a.Caller, "appid")); !blank(id) {
		p.client.wrap(`"who":{"identifier":{"value":"`, id, `"}}`)
	} else {
		p.client.wrap(`"who":{"display":"`, address, `"}`)
	}
	p.client.wrap(`,"requestor":false,"network":{"address":"`, address, addressType)
}

func (p *parties) describeUser(c *caller.Caller) {
	p.user = p.user[:0]
	t := &p.user
	jti := claim(c, "jti")
	p.hasToken = jti != ""
	if c == nil {
		t.raw(`"who":{"display":"not authenticated"},"requestor":true`)
		return
	}
	t.raw(`"who":{"identifier":`)
	t.identifier(c.Issuer, c.Subject)
	t.optional(`,"display":"`, claim(c, "name"), `"`)
	t.raw(`},"requestor":true`)
	if p.hasToken {
		t.wrap(`,"policy":["`+jtiPrefix, url.PathEscape(jti), `"]`)
	}

	const roles, purposes = `,"role":[`, `,"purposeOfUse":[`
	t.raw(roles)
	for _, role := range c.Roles {
		t.optional(`{"text":"`, role, `"},`)
	}
	t.end(roles, `]`)
	t.raw(purposes)
	for _, purpose := range c.Purposes {
		if system, code, _ := strings.Cut(purpose, "|"); isURI(system) && isCode(code) {
			t.wrap(`{"coding":[{"system":"`, system, `",`)
			t.wrap(`"code":"`, code, `"}]},`)
		} else {
			t.optional(`{"text":"`, purpose, `"},`)
		}
	}
	t.end(purposes, `]`)
}

func (t *text) agent(agentType, alsoType string, rest text) {
	t.raw(`{"type":{"coding":[`)
	t.raw(agentType)
	t.raw(alsoType)
	t.raw(`]},`)
	t.copy(rest)
}

// agents writes the agent and source elements.
func (e *encoder) agents(p *pattern) {
	if e.agentsOf == p {
		e.out.copy(e.lastAgents)
		return
	}
	start := len(e.out)
	e.newAgents(p)
	e.lastAgents, e.agentsOf = e.out[start:], p
}

func (e *encoder) newAgents(p *pattern) {
	t, a := &e.out, e.access
	t.raw(`,"agent":[`)
	t.agent(p.client, "", e.client)
	t.raw(`},`)
	if e.hasToken {
		t.agent(p.user, ","+oauthUser, e.user)
	} else {
		t.agent(p.user, "", e.user)
	}
	t.raw(`},`)
	if p.server == authorizer {
		t.agent(provider, "", nil)
		t.organization(a.Caller)
		t.raw(`,"requestor":false},`)
		t.agent(p.server, "", e.gateway)
	} else {
		t.agent(p.server, "", e.gateway)
		t.wrap(`,"network":{"address":"`, known(a.Gateway), `","type":"5"}`)
	}
	t.raw(`}],"source":{"observer":`)
	t.copy(e.observer)
	t.raw(`}`)
}

// organization writes who the caller acts for, which AuthZconsent requires
// even where no one knows it.
func (t *text) organization(c *caller.Caller) {
	if c != nil {
		for _, actor := range c.Actors {
			if strings.HasPrefix(actor, "Organization/") {
				t.raw(`"who":`)
				t.reference("", actor)
				return
			}
			if key, ok := strings.CutPrefix(actor, "Organization?identifier="); ok {
				t.raw(`"who":`)
				t.logicalReference("Organization", key)
				return
			}
		}
	}
	t.raw(`"who":{"display":"unknown"}`)
}
