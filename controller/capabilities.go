package controller

import (
	"crypto/ed25519"
	"crypto/sha256"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/rpc"
)

// signer is the key that signs revocations, or nil in a mode without them.
func (c *Controller) signer() ed25519.PrivateKey {
	if c.network.Load().Enforcement != registry.Capabilities {
		return nil
	}
	seed := sha256.Sum256(c.office.Secret("revocations"))
	return ed25519.NewKeyFromSeed(seed[:])
}

// startCapabilities comes after the engine.
func (c *Controller) startCapabilities() error {
	if c.network.Load().Enforcement != registry.Capabilities {
		return nil
	}
	show(c, api.ShowCapabilities, func() api.Capabilities { return c.engine.Capabilities(maxListed) })
	rpc.Handle(&c.admin, api.PardonSender, func(name string) (_ rpc.None, err error) {
		c.sessions.Do(func() { err = c.engine.Pardon(name) })
		return rpc.None{}, err
	})
	rpc.Handle(&c.admin, api.RevokeCapabilities, func(r api.Revocation) (out api.Revoked, err error) {
		done := make(chan struct{})
		c.sessions.Do(func() {
			out, err = c.engine.Revoke(r)
			c.sessions.Barrier(func() { close(done) })
		})
		select {
		case <-done:
		case <-time.After(reloadTimeout):
			c.log.Warn("capabilities are revoked, but some switch has not confirmed")
		}
		return out, err
	})
	return nil
}
