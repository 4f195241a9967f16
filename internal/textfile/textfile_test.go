package textfile

import "testing"

func TestEveryWayOfSavingGivesTheSameText(t *testing.T) {
	for _, saved := range []string{
		"é1", "\uFEFFé1", "\xFF\xFE\xE9\x001\x00", "\xFE\xFF\x00\xE9\x001", "\xE9\x001\x00", "\x00\xE9\x001",
		"\xFF\xFE\x00\x00\xE9\x00\x00\x001\x00\x00\x00", "\x00\x00\xFE\xFF\x00\x00\x00\xE9\x00\x00\x001",
	} {
		if got := string(Decode([]byte(saved))); got != "é1" {
			t.Errorf("%q gave %q", saved, got)
		}
	}
}

func TestBytesThatShowNoEncodingAreLeftAlone(t *testing.T) {
	for _, saved := range []string{"", "a", "a\x00", "caf\xE9", "a\x00bc", "\xEF\xBB"} {
		if got, shown := Unicode([]byte(saved)); shown || string(got) != saved {
			t.Errorf("%q gave %q and %t", saved, got, shown)
		}
	}
}
