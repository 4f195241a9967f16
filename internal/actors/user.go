package actors

import (
	"context"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/link"
)

// recognise adds who a user is by their links, and by an identifier on a Practitioner.
func (w *walk) recognise(ctx context.Context, u caller.User) error {
	if u.Name == "" {
		return nil
	}
	linked, err := link.Actors(ctx, w.server, u, w.began)
	if err != nil {
		return err
	}
	for _, text := range linked {
		t, _ := parseTarget(text, w.bases) // a link's is Type/id
		w.follow(t)
	}
	if u.Identifier == "" {
		return nil
	}
	// Read, and not followed: a user whom no Practitioner holds is not made an actor by it.
	return w.read(ctx, target{resourceType: "Practitioner", identifier: u.Identifier})
}
