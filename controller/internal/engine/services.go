package engine

import (
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/textfile"
)

// narrow denies a flow that the policy permits to a published service, unless its
// sender may acquire that service. The journal then gives the service as the rule.
func (e *Engine) narrow(v policy.Verdict, t *tuple, from *host, to string) policy.Verdict {
	if e.Services == nil || !permits(&v) {
		return v
	}
	sender, users := e.nameOf(from, t.SrcAddr()), from.Users
	if sender == registry.Outside {
		users = nil
	}
	if name := e.Services.Withheld(e.registry, sender, users, directory.Endpoint{Host: to, Proto: t.Proto, Port: t.DstPort}); name != "" {
		return policy.Verdict{Action: policy.Deny, Rule: &policy.Rule{At: textfile.Position{File: "service " + name}}}
	}
	return v
}
