package member

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/manager/internal/neighbor"
)

// Files in the state folder.
const (
	certificateFile = "certificate.json"
	revokedFile     = "revoked.json"
	barsFile        = "barred.json"
	keptVersion     = 1
)

type kept[T any] struct {
	Version int `json:"version"`
	Value   T   `json:"value"`
}

func save[T any](dir, name string, value T) error {
	text, err := json.Marshal(kept[T]{keptVersion, value})
	if err != nil {
		return err
	}
	return statedir.WriteFile(filepath.Join(dir, name), text)
}

// restore returns the zero value if there is no such file.
func restore[T any](dir, name string) (T, error) {
	var k kept[T]
	path := filepath.Join(dir, name)
	text, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return k.Value, nil
	} else if err != nil {
		return k.Value, err
	}
	if json.Unmarshal(text, &k) != nil || k.Version != keptVersion {
		return k.Value, fmt.Errorf("%s is damaged, or from a newer Weir\n  remove it: the network supplies what it held", path)
	}
	return k.Value, nil
}

// Load reads a join file, and takes the renewed certificate from the state
// folder if that belongs to it and is newer.
func Load(joinFile, stateDir string) (*identity.Credentials, error) {
	c, err := identity.ReadJoinFile(joinFile)
	if err != nil {
		return nil, err
	}
	der, err := restore[[]byte](stateDir, certificateFile)
	if renewed, unfit := c.Renewed(der); unfit == nil {
		c = renewed
	}
	return c, err
}

func (m *Member) onRenewal(_ *Link, der []byte) error {
	m.keeping.Lock()
	defer m.keeping.Unlock()
	c, err := m.credentials.Load().Renewed(der)
	if err != nil { // as when two replicas renew at once
		m.config.Log.Warn("passed over a new certificate", zap.Error(err))
		return nil
	}
	if err := save(m.config.StateDir, certificateFile, der); err != nil {
		m.config.Log.Error("the new certificate will be lost at a restart", zap.Error(err))
	}
	m.credentials.Store(c)
	n := m.config.Neighbors
	n.step(func() { n.machine.Renew(c) })
	m.config.Log.Info("the certificate was renewed", zap.Time("expires", c.Expires))
	return nil
}

// The revoked are kept so that a restarted switch does not believe them while
// it waits for its first Accept.
func (m *Member) loadRevoked() (err error) {
	m.revoked, err = restore[[control.MaxReplicas][]packet.MAC](m.config.StateDir, revokedFile)
	m.applyRevoked()
	return err
}

func (m *Member) applyRevoked() {
	n := m.config.Neighbors
	n.step(func() { n.machine.Revoke(slices.Concat(m.revoked[:]...)) })
}

func (m *Member) setRevoked(replica control.Replica, ids []packet.MAC) {
	m.keeping.Lock()
	defer m.keeping.Unlock()
	if slices.Equal(m.revoked[replica], ids) {
		return
	}
	m.revoked[replica] = ids
	m.applyRevoked()
	if err := save(m.config.StateDir, revokedFile, m.revoked); err != nil {
		m.config.Log.Error("the list of revoked switches will be lost at a restart", zap.Error(err))
	}
}

// KeepBars shuts the ports that faced a revoked switch when the switch last ran, and keeps
// later changes in the same folder. It must come before any frame is forwarded.
func (n *Neighbors) KeepBars(stateDir string) error {
	bars, err := restore[[]neighbor.Bar](stateDir, barsFile)
	if err != nil {
		return err
	}
	n.step(func() { n.machine.RestoreBars(bars) })
	n.turn.Lock()
	defer n.turn.Unlock()
	n.stateDir = stateDir
	return nil
}

func whyBarred(b neighbor.Bar) string {
	return fmt.Sprintf("its neighbor %s is revoked (id %v)", b.Name, b.ID)
}

// applyBars shuts before it reopens, so that a port with a new reason is not open meanwhile.
func (n *Neighbors) applyBars(bars []neighbor.Bar) {
	for _, b := range bars {
		if !slices.Contains(n.bars, b) {
			n.ports.Shut(b.Port, whyBarred(b))
			n.log.Warn("a port faces a revoked switch, and carries no data until that is enrolled again or the cable is moved",
				zap.String("port", b.Port), zap.String("switch", b.Name))
		}
	}
	for _, b := range n.bars {
		if !slices.Contains(bars, b) {
			n.ports.Reopen(b.Port, whyBarred(b))
			n.log.Info("a port no longer faces a revoked switch", zap.String("port", b.Port), zap.String("switch", b.Name))
		}
	}
	n.bars = bars
	if n.stateDir == "" {
		return
	}
	if err := save(n.stateDir, barsFile, bars); err != nil {
		n.log.Error("which ports face revoked switches will be lost at a restart", zap.Error(err))
	}
}
