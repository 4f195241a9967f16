package write

import (
	"context"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/actors"
	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
)

// tying are the elements by which a resource can give a practitioner a patient.
// A RelatedPerson does so by being the caller.
var tying = map[string]string{"Patient": "generalPractitioner", "Encounter": "participant.individual", "RelatedPerson": ""}

// participant is the caller, if the participant filter holds them to their actors' patients.
func (wr *writing) participant(ctx context.Context) (*caller.Caller, error) {
	if filtered, err := wr.Judge.Filtered(ctx); !filtered {
		return nil, err
	}
	who, err := wr.Judge.Caller(ctx)
	if err != nil || len(who.Actors) == 0 {
		return nil, err
	}
	return who, nil
}

// checkTies keeps a caller from writing their own way through the participant filter.
func (wr *writing) checkTies(ctx context.Context, c *change) error {
	path, ties := tying[c.Type]
	if !ties {
		return nil
	}
	who, err := wr.participant(ctx)
	if who == nil {
		return err
	}
	states, known, err := wr.nextStates(c)
	if err != nil {
		return err
	} else if !known {
		return uncheckedPatch(c)
	}
	for _, next := range states {
		if next, err = wr.resolved(ctx, next); err != nil {
			return err
		}
		names := c.Type == "RelatedPerson" && slices.ContainsFunc(append(c.keys(), next.Key()), func(key string) bool { return slices.Contains(who.Actors, key) })
		if path != "" {
			fhir.Walk(next.JSON(), path, func(reference gjson.Result) { names = names || actors.Names(reference, who, wr.Bases) })
		}
		if !names {
			continue
		}
		owners := attribute.Of(next, wr.Bases)
		patients := owners.Patients
		if c.Type == "Patient" {
			patients = c.keys()
		} else if owners.Unreadable {
			return selfTie()
		}
		for _, key := range patients {
			if err := wr.alreadyTied(ctx, key); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkOwnNames keeps a practitioner under the participant filter from getting
// patients by taking on another PractitionerRole or identifier.
func (wr *writing) checkOwnNames(ctx context.Context, c *change) error {
	if c.Type != "Practitioner" && c.Type != "PractitionerRole" {
		return nil
	}
	who, err := wr.participant(ctx)
	if who == nil {
		return err
	}
	own := slices.ContainsFunc(c.keys(), func(key string) bool { return slices.Contains(who.Actors, key) })
	if !own && c.Type == "Practitioner" {
		return nil
	}
	states, known, err := wr.nextStates(c)
	if err != nil {
		return err
	} else if !known {
		return uncheckedPatch(c)
	}
	var held []string
	for _, old := range c.targets {
		held = append(held, fhir.IdentifierKeys(old.JSON())...)
	}
	for _, next := range states {
		if next, err = wr.resolved(ctx, next); err != nil {
			return err
		}
		// Even a new role could be one that an Encounter already names.
		if own && !within(fhir.IdentifierKeys(next.JSON()), held) || !own && actors.Names(next.JSON().Get("practitioner"), who, wr.Bases) {
			return fhir.Forbidden("participant-self",
				"Under the participant filter, someone else must give a caller another identifier or PractitionerRole, since patients come with them.")
		}
	}
	return nil
}

func uncheckedPatch(c *change) error {
	return fhir.Forbidden("participant-self", "Under the participant filter, the gateway must check the result of a patch of a %s. Send a JSON Patch.", c.Type)
}

// alreadyTied also lets through a patient who is new, and so has nothing to reveal.
func (wr *writing) alreadyTied(ctx context.Context, key string) error {
	if tied, err := wr.Judge.Participates(ctx, key); tied || err != nil {
		return err
	}
	if ref, ok := fhir.ParseReference(key); ok && !strings.Contains(key, "|") {
		if record, err := wr.read(ctx, ref); err != nil || !record.Exists() {
			return err
		}
	}
	return selfTie()
}

func selfTie() error {
	return fhir.Forbidden("participant-self", "The write would give its own writer the data of a patient who is not theirs. Someone else must make it.")
}
