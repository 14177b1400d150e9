package controller

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"github.com/weirswitch/weir/controller/internal/authority"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/users"
	"github.com/weirswitch/weir/internal/textfile"
)

// network is what the operator's files say. It does not change once loaded.
type network struct {
	*registry.Registry
	policy      *policy.Policy // nil without enforcement
	directory   *users.Directory
	certificate *tls.Certificate // the portal's, if the operator gave one
}

func loadNetwork(file, enforcement string, read registry.Reader) (n *network, err error) {
	var mode registry.Mode
	if enforcement != "" {
		if err := mode.UnmarshalText([]byte(enforcement)); err != nil {
			return nil, err
		}
	}
	n = new(network)
	if n.Registry, err = registry.Load(file, mode, read); err != nil || n.Enforcement == registry.None {
		return n, err
	}
	if n.policy, err = policy.Load(n.Registry, read); err != nil {
		return nil, err
	}
	if n.Enforcement == registry.Authority {
		if err := authority.Check(n.Registry, n.policy); err != nil {
			return nil, err
		}
	}
	if n.directory, err = users.New(n.Registry, read); err != nil || n.Portal.Cert == "" {
		return n, err
	}
	cert, err1 := read(n.Path(n.Portal.Cert))
	key, err2 := read(n.Path(cmp.Or(n.Portal.Key, n.Portal.Cert)))
	pair, err3 := tls.X509KeyPair([]byte(cert), []byte(key))
	if err := cmp.Or(err1, err2, err3); err != nil {
		return nil, fmt.Errorf("the portal's certificate: %w", err)
	}
	n.certificate = &pair
	return n, nil
}

func (c *Controller) startNetwork() error {
	n, err := loadNetwork(c.options.File, c.options.Enforcement, textfile.Read)
	c.network.Store(n)
	return err
}

// reloadPatience bounds the wait for switches that do not answer.
const reloadPatience = 5 * time.Second

// Reload reads the files again, and returns once the switches have dropped what
// is no longer allowed. If the files are wrong, the old ones stay in force.
func (c *Controller) Reload() error {
	c.reloading.Lock()
	defer c.reloading.Unlock()
	n, err := loadNetwork(c.options.File, c.options.Enforcement, textfile.Read)
	if err != nil {
		return err
	}
	return c.apply(n)
}

func (c *Controller) apply(n *network) error {
	if old := c.network.Load(); n.Enforcement != old.Enforcement || n.Addresses.Controller != old.Addresses.Controller {
		return errors.New("enforcement and the controller's address change only with a restart")
	}
	done := make(chan struct{})
	var refusal error
	c.fleet.Do(func() {
		if refusal = cmp.Or(c.tryAuthority(n), c.configureChains(n)); refusal != nil {
			return
		}
		c.network.Store(n)
		c.review()
		for _, apply := range c.appliers {
			apply(n)
		}
		c.fleet.Barrier(func() { close(done) })
	})
	if refusal != nil {
		return refusal
	}
	c.awaitChains()
	c.awaitAuthority()
	select {
	case <-done:
	case <-time.After(reloadPatience):
		c.log.Warn("the new files are in force, but some switch has not confirmed")
	}
	return nil
}
