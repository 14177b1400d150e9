// Package enforce is the interface of a mode: a way to make the switches do what the
// network's files say. Each mode is a package below this one, and nothing outside
// those asks which is running.
//
//	flows          rules for each flow, on every switch of its path
//	authority      the whole policy as wildcard rules
//	capabilities   an encrypted source route for each flow
//	chains         no policy; chains of middleboxes, if any
//
// The first three have a policy, and are built on Base.
package enforce

import (
	"context"
	"crypto/tls"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/clock"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/controller/internal/users"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
)

// MaxListed is the most connections or capabilities in one answer.
const MaxListed = 100_000

// Network is what the operator's files say. It does not change once loaded.
type Network struct {
	*registry.Registry
	// Version differs between any two sets of files that do.
	Version string

	// These are nil in a mode without a policy.
	Rules       *policy.Policy
	Logins      *users.Directory
	Certificate *tls.Certificate // the portal's, if the operator gave one
}

// Kind is a mode before it runs. What it supports is in the table of package combine.
type Kind struct {
	// Shared says that replicas share its work. Otherwise one does all, and the rest stand by.
	Shared bool
	// Load reads and checks what the mode needs beyond the registry.
	Load func(n *Network, read registry.Reader) error
	// Check is Load for `weir policy check`, with the warnings that take a search.
	Check func(r *registry.Registry, read registry.Reader) (policy.Report, error)
	// Start is called without the lock, before any switch can connect.
	Start func(env *Env, n *Network) (Mode, error)
	// Retire, if set, is called in its place when another mode starts.
	Retire func(env *Env) error
}

// Mode is a running mode. Its methods belong under the sessions' lock.
type Mode interface {
	// Try says why Apply would fail, and changes nothing.
	Try(n *Network) error
	// Apply starts to put a network in force. It is called with the same one again when
	// the directory of services changes.
	Apply(n *Network) error
	// Progress says whether more is still to be sent for the last Apply. If not, the error
	// says why some switch will not have it, even once all that was sent has arrived.
	Progress() (busy bool, err error)
	// Accept adds the mode's part to what a switch is told first.
	Accept(a *control.Accept)
	// Count adds the mode's figures to the status.
	Count(s *api.Status)
	Boxes() []api.Box
	Collect(m metrics.Sink)
}

// Env is what the controller lends a mode. A simulation lends its own clock and schedule.
type Env struct {
	Sessions *session.Set
	Store    *store.Store
	Clock    *clock.Clock
	Log      *zap.Logger
	Replica  control.Replica
	Admin    *rpc.Server
	Services *directory.Directory // or nil
	Note     func(journal.Verdict)
	// Secret derives a key that every replica has, and no one else.
	Secret func(purpose string) []byte
	// Every and Go run work without the lock, until the controller stops.
	Every func(period time.Duration, work func())
	Go    func(work func(context.Context))
	// Confirm returns once the switches have carried out all that was sent, or says
	// which have not. It is called without the lock.
	Confirm func() error
	// ServeHosts starts what a network with a policy offers: DNS, the portal, and editing.
	ServeHosts func(*Base) error
}

// Tick has work run under the lock, at intervals.
func (env *Env) Tick(period time.Duration, work func()) {
	env.Every(period, func() { env.Sessions.Do(work) })
}

// Show answers a route with what f reads under the lock.
func Show[Out any](env *Env, route rpc.Route[rpc.None, Out], f func() Out) {
	rpc.Handle(env.Admin, route, func(rpc.None) (out Out, _ error) {
		env.Sessions.Do(func() { out = f() })
		return out, nil
	})
}
