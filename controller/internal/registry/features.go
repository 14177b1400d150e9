package registry

import (
	"errors"
	"slices"

	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// warn notes a setting that has no effect. A release accepted it, and it does no harm.
func (r *Registry) warn(at yamlfile.At, text string) {
	r.Warnings = append(r.Warnings, &textfile.Error{At: at, Err: errors.New(text)})
}

// A use is one place in a file that uses a feature.
type use struct {
	combine.Feature
	at yamlfile.At
}

var modeFeatures = map[Mode]combine.Feature{
	Flows: combine.Flows, Authority: combine.Authority, Capabilities: combine.Capabilities, None: combine.NoEnforcement,
}

// hostKeys are the keys that only serve to bind hosts and users, and to name them in a policy.
var hostKeys = []string{"addresses", "gateway", "guests", "hosts", "groups", "access-points", "services", "users", "portal", "dns", "limits", "journal"}

func (r *Registry) uses() (list []use) {
	key := func(f combine.Feature, given yamlfile.Given, used bool, names ...string) {
		if i := slices.IndexFunc(names, func(name string) bool { return given[name].Line != 0 }); used && i >= 0 {
			list = append(list, use{f, given[names[i]]})
		}
	}
	key(combine.Policy, r.Given, r.Policy != "", "policy")
	key(combine.Audit, r.Given, r.Audit, "audit")
	key(combine.HostSettings, r.Given, true, hostKeys...)
	key(combine.FlowLimits, r.Limits.Given, true, "host-flows", "port-flows", "flow-idle")
	key(combine.AuthoritySettings, r.Given, true, "authority")
	key(combine.CapabilitySettings, r.Given, true, "capabilities")
	key(combine.Chains, r.Given, r.Chains != nil, "chains")
	key(combine.PauseForUpdates, r.Given, r.PauseForUpdates, "pause-for-updates")
	key(combine.Middleboxes, r.Given, len(r.Middleboxes) > 0, "middleboxes")
	for _, b := range sorted(r.Middleboxes) {
		box := func(f combine.Feature, used bool) {
			if used {
				list = append(list, use{f, b.At})
			}
		}
		box(combine.BoxStandby, b.Standby)
		box(combine.BoxDrain, b.Drain)
		box(combine.BoxHealth, b.Health != middlebox.Health{} && b.Health != middlebox.Health{Check: middlebox.Carrier})
		box(combine.BoxStateful, b.Stateful)
		box(combine.BoxHop, b.Hop == middlebox.ByMAC || b.Hop == middlebox.ByRewriter)
		box(combine.BoxVLAN, b.Hop == middlebox.ByVLAN || len(b.VLANs) > 0)
		box(combine.BoxMAC, len(b.MACs) > 0)
		box(combine.BoxRewriteMAC, b.RewriteMAC)
		box(combine.BoxRewrites, len(b.Rewrites) > 0)
	}
	return list
}

// checkFeatures looks the file's settings up in the table of what combines.
func (r *Registry) checkFeatures() error {
	uses := r.uses()
	r.features = combine.Of(modeFeatures[r.Enforcement])
	for _, u := range uses {
		r.features.Add(u.Feature, true)
	}
	for _, c := range combine.Conflicts(r.features) {
		for _, u := range uses {
			switch {
			case u.Feature != c.Feature:
			case c.Ignored:
				r.warn(u.at, c.Error())
			default:
				return u.at.Errorf("%w", c)
			}
		}
	}
	return nil
}

// Refuses says why the network cannot use a feature that lies outside its file, or returns nil.
func (r *Registry) Refuses(f combine.Feature) error {
	_, err := combine.Check(r.features | combine.Of(f))
	return err
}
