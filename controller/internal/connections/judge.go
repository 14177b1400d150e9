package connections

import (
	"net/netip"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
)

// Judge gives the policy's verdicts on flows between bound hosts.
type Judge struct {
	Hosts    *hosts.Table
	Registry *registry.Registry
	Policy   *policy.Policy
	// Services, if set, narrows the policy.
	Services *directory.Directory
}

// Ruling is a verdict on a request. The zero Ruling denies.
type Ruling struct {
	policy.Verdict
	Bound   bool // both hosts are present, and have a right to their addresses
	Audited bool // the policy denies it, and audit lets it pass
}

// Permits reports whether the request may pass, by way of its waypoints.
func (r *Ruling) Permits() bool { return r.Action > policy.Redirect }

// AdmitsReplies reports whether replies and ICMP errors may pass too.
func (r *Ruling) AdmitsReplies() bool { return r.Permits() && !r.OneWay }

// Redirects reports a request that the portal answers.
func (r *Ruling) Redirects(t *flow.Tuple) bool { return r.Action == policy.Redirect && t.IsHTTP() }

// Decide asks the policy about a request. Either host may be nil.
func (j *Judge) Decide(t *flow.Tuple, from, to *hosts.Host) (r Ruling) {
	src, dst := j.Hosts.ClassOf(from, t.SrcAddr()), j.Hosts.ClassOf(to, t.DstAddr())
	if src == nil || dst == nil {
		return r
	}
	r.Bound, r.Verdict = true, j.ask(t, from, src, to.NameOf(t.DstAddr()), dst)
	if j.Registry.Audit && !r.Permits() {
		r.Audited, r.Verdict = true, policy.Verdict{Action: policy.Allow, Rule: r.Rule}
	}
	r.OneWay = r.OneWay && !j.Registry.Audit || !t.HasReplies()
	return r
}

// ask denies a flow that the policy permits to a published service, unless its sender
// may acquire that service. The journal then gives the service as the rule.
func (j *Judge) ask(t *flow.Tuple, from *hosts.Host, src *policy.Class, receiver string, dst *policy.Class) policy.Verdict {
	f := policy.Flow{Src: src, Dst: dst, Type: t.Type, Proto: t.Proto}
	f.SrcPort, f.DstPort = t.PolicyPorts()
	v := j.Policy.Decide(f)
	if v.Action <= policy.Redirect {
		return v
	}
	if name := j.Withheld(from.NameOf(t.SrcAddr()), from.Users, directory.Endpoint{Host: receiver, Proto: t.Proto, Port: t.DstPort}); name != "" {
		return policy.Verdict{Action: policy.Deny, Rule: &policy.Rule{At: textfile.Position{File: "service " + name}}}
	}
	return v
}

// Withheld names the published service at an endpoint, if a sender may not acquire it.
// The gateway's users do not speak for the outside.
func (j *Judge) Withheld(sender string, users []binding.User, to directory.Endpoint) string {
	if j.Services == nil {
		return ""
	}
	if sender == registry.Outside {
		users = nil
	}
	return j.Services.Withheld(j.Registry, sender, users, to)
}

// MayHear asks the policy as if a frame to a group were for one host. A verdict
// with a waypoint or a rate cannot be kept to, and so denies.
func (j *Judge) MayHear(t *flow.Tuple, from, to *hosts.Host) bool {
	if !to.Present() || to.At == from.At {
		return false
	}
	v := j.ask(t, from, j.Hosts.ClassOf(from, t.SrcAddr()), to.Host, to.Class)
	return v.Action == policy.Allow && v.Kbps == 0 || j.Registry.Audit
}

// MayResolve reports whether a host may look up outside names. A name can carry
// data, so the policy must not deny it both DNS and HTTP to the outside.
func (j *Judge) MayResolve(ip netip.Addr) bool {
	h := j.Hosts.ByIP(ip)
	if h == nil || !h.Present() {
		return false
	}
	const anyPort, dns, http = 49152, 53, 80
	outside := j.Policy.Class(policy.Identity{Host: registry.Outside})
	denies := func(proto packet.Proto, port uint16) bool {
		return j.Policy.Decide(policy.Flow{Src: h.Class, Dst: outside, Type: packet.TypeIPv4, Proto: proto, SrcPort: anyPort, DstPort: port}).Action == policy.Deny
	}
	return j.Registry.Audit || !denies(packet.ProtoUDP, dns) || !denies(packet.ProtoTCP, http)
}
