package cli

import (
	"testing"
	"time"
)

func TestParseMoment(t *testing.T) {
	now := time.Date(2026, 3, 2, 14, 0, 0, 0, time.FixedZone("", 3600))
	for _, text := range []string{"2026-03-01 14:00", "2026-03-01T13:00:00Z", "24h ago", "1d ago", "24h"} {
		if got, err := parseMoment(text, now); err != nil || now.Sub(got) != 24*time.Hour {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "ago", "-2h", "2026-13-01"} {
		if got, err := parseMoment(text, now); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}
