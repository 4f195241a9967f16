package textfile

import "testing"

func TestEveryWayOfSavingGivesTheSameText(t *testing.T) {
	for _, saved := range []string{"é1", "\uFEFFé1", "\xFF\xFE\xE9\x001\x00", "\xFE\xFF\x00\xE9\x001"} {
		if got := string(Decode([]byte(saved))); got != "é1" {
			t.Errorf("%q gave %q", saved, got)
		}
	}
}
