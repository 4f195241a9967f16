package buffer

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestARequestWaitsForRoomButNotForLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		budget := NewBudget(100)
		first, second, third := &Share{Budget: budget}, &Share{Budget: budget}, &Share{Budget: budget}
		first.Overdraw(80)
		time.AfterFunc(patience/2, first.Close)
		if err := second.Take(t.Context(), 60); err != nil || budget.Held() != 60 {
			t.Fatalf("when room came: %v, with %d held", err, budget.Held())
		}
		time.AfterFunc(2*patience, second.Close)
		if err := third.Take(t.Context(), 60); err == nil {
			t.Error("a request waited past its patience")
		}
	})
}
