package registry

import (
	"maps"
	"slices"
	"time"

	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// The bounds of a capability's life. Switches keep time to the second.
const minLifetime, maxLifetime = 4 * time.Second, 24 * time.Hour

// CapabilitySettings tune enforcement: capabilities.
type CapabilitySettings struct {
	At        yamlfile.At
	Lifetime  time.Duration `yaml:"lifetime"`
	Rekey     time.Duration `yaml:"rekey"`     // how long a switch uses a key
	Integrity []Member      `yaml:"integrity"` // switches that check payloads
	Pause     time.Duration `yaml:"pause"`     // for which a flow that the operator revoked is refused
	// A sender that is revoked Strikes times within Penalty loses access for Penalty.
	Strikes int           `yaml:"strikes"`
	Penalty time.Duration `yaml:"penalty"`
}

func (r *Registry) checkCapabilities() error {
	c := &r.Capabilities
	switch {
	case c.Lifetime < minLifetime || c.Lifetime > maxLifetime:
		return c.At.Errorf("lifetime goes from %v to %v", minLifetime, maxLifetime)
	case c.Rekey < c.Lifetime:
		return c.At.Errorf("rekey must be at least the lifetime, %v, or capabilities would outlast their keys", c.Lifetime)
	case c.Strikes < 1 || c.Pause < time.Second || c.Penalty < time.Second:
		return c.At.Errorf("strikes must be at least 1, and pause and penalty at least 1s")
	}
	for _, s := range c.Integrity {
		if !r.switches[s.Name] {
			return s.At.Errorf("%q is not a listed switch%s", s.Name, textfile.Suggest(s.Name, maps.Keys(r.switches)))
		}
	}
	return nil
}

// ChecksPayloads reports whether a switch verifies integrity tags.
func (r *Registry) ChecksPayloads(name string) bool {
	return slices.ContainsFunc(r.Capabilities.Integrity, func(m Member) bool { return m.Name == name })
}
