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
	"github.com/weirswitch/weir/internal/chain"
)

// network is what the operator's files say. It does not change once loaded.
type network struct {
	*registry.Registry
	files       files
	version     string         // of the files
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

// refusal says why a network cannot take the place of the one in force.
func (c *Controller) refusal(n *network) (err error) {
	if old := c.network.Load(); n.Enforcement != old.Enforcement || n.Addresses.Controller != old.Addresses.Controller {
		return errors.New("enforcement and the controller's address change only with a restart; on etcd, with --publish")
	}
	c.sessions.Do(func() {
		if ch := &c.chains; ch.Active != nil && len(ch.Switches) > 0 {
			_, err = chain.Steps(ch.Target, n.ChainConfig(), ch.Dead)
		}
		err = cmp.Or(err, c.tryAuthority(n))
	})
	return err
}

// adopt puts a network in force on this controller, or changes nothing.
func (c *Controller) adopt(n *network) error {
	err := c.refusal(n)
	c.sessions.Do(func() {
		if err == nil {
			err = c.configureChains(n)
		}
		if err != nil {
			return
		}
		c.network.Store(n)
		c.review()
		for _, apply := range c.appliers {
			apply(n)
		}
	})
	return err
}

// reloadTimeout bounds the wait for switches that do not answer.
const reloadTimeout = 5 * time.Second

// settle waits until the switches have carried out what adopt told them.
func (c *Controller) settle() {
	done := make(chan struct{})
	c.sessions.Do(func() { c.sessions.Barrier(func() { close(done) }) })
	c.awaitChains()
	c.awaitAuthority()
	select {
	case <-done:
	case <-time.After(reloadTimeout):
		c.log.Warn("the new files are in force, but some switch has not confirmed")
	}
}
