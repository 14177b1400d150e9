package registry

import (
	"errors"
	"maps"

	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/textfile"
)

// ChainConfig is the file's chains, with its middleboxes.
func (r *Registry) ChainConfig() chain.Config {
	return chain.Config{Chains: r.Chains, Boxes: r.Middleboxes, Pause: r.PauseForUpdates}
}

func (r *Registry) checkChains() error {
	if r.Chains == nil {
		return nil
	}
	config := r.ChainConfig()
	if err := config.Check(); err != nil {
		return err
	}
	for _, warning := range config.Warnings() {
		if placed, ok := errors.AsType[*textfile.Error](warning); ok {
			r.Warnings = append(r.Warnings, placed)
		}
	}
	for at, p := range config.Places() {
		if !r.switches[p.Switch] {
			return at.Errorf("%q is not SWITCH:PORT on a listed switch%s", p, textfile.Suggest(p.Switch, maps.Keys(r.switches)))
		}
	}
	return nil
}
