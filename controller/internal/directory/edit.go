package directory

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/store"
)

// Edit is one name, opened for changes within a transaction.
type Edit struct {
	tx       *store.Tx
	registry *registry.Registry
	asker    *Asker
	as, name string
	node     *node
}

// Change runs one edit as a transaction, which checks the asker's rights as they
// are when it commits.
func Change(s *store.Store, r *registry.Registry, q api.DirectoryName, change func(*Edit) error) error {
	name, err1 := parseName(q.Name)
	asker, err2 := ParseAsker(r, q.As)
	if err := cmp.Or(err1, err2); err != nil {
		return err
	}
	return s.Update(func(tx *store.Tx) error {
		e := &Edit{tx: tx, registry: r, asker: asker, as: q.As, name: name}
		e.node = cmp.Or(nodes.Get(tx, name), new(node))
		switch err := change(e); {
		case err != nil:
			return err
		case !e.node.published() && len(e.node.Entries) == 0:
			nodes.Delete(tx, name)
		case !nodes.Has(tx, name) && len(nodes.Names(tx)) >= maxNames:
			return fmt.Errorf("the directory is full, with %d names; unpublish some, or clear their rights", maxNames)
		default:
			nodes.Put(tx, name, e.node)
		}
		return nil
	})
}

func (e *Edit) at(name string) *node {
	if name == e.name {
		return e.node
	}
	return cmp.Or(nodes.Get(e.tx, name), &vacant)
}

func (e *Edit) need(right Rights) error {
	if e.asker.rights(e.name, e.at)&right != 0 {
		return nil
	}
	return fmt.Errorf("%s lacks the %s right on %s; see who has it with: weir service acl %[3]s", e.as, right.words()[0], e.name)
}

// Publish gives the name to a port, in place of any that it had.
func (e *Edit) Publish(host, port string) error {
	var s registry.Service
	if s.UnmarshalText([]byte(port)) != nil || !s.Proto.HasPorts() || s.Low != s.High || s.Low == 0 {
		return fmt.Errorf("%q is not one port, such as tcp/80, udp/53 or sctp/9", port)
	}
	if err := e.need(Publish); err != nil {
		return err
	}
	to := Endpoint{host, s.Proto, s.Low}
	switch holder := endpoints.Get(e.tx, to.key()); {
	case e.registry.Hosts[host] == nil:
		return fmt.Errorf("unknown host %q; register it in network.yaml, and reload", host)
	case e.asker != nil && e.asker.host != host: // publishing closes a port, so it would be a way to shut others out
		return fmt.Errorf("%s may publish only ports of %s; ask from %s, or as the operator", e.as, e.asker.host, host)
	case e.name == Root || e.name == registry.PortalName || strings.HasSuffix("."+e.name, ".who") || e.registry.HostByLabel(e.name) != nil:
		return fmt.Errorf("%s already means something else in DNS; choose another name", e.name)
	case holder != nil && *holder != e.name: // a second name would have a second access list
		return fmt.Errorf("%s of %s has a name already; find it with `weir service list`, and unpublish it first", to.port(), host)
	}
	if e.node.published() {
		if err := e.Unpublish(); err != nil {
			return err
		}
	}
	e.node.Service = to
	endpoints.Put(e.tx, to.key(), &e.name)
	return nil
}

// Unpublish takes the service from the name, which keeps its access list.
func (e *Edit) Unpublish() error {
	if err := e.need(Publish); err != nil {
		return err
	}
	if !e.node.published() {
		return fmt.Errorf("nothing is published as %s; see: weir service list", e.name)
	}
	if e.asker != nil && e.asker.host != e.node.Service.Host {
		if err := e.need(Admin); err != nil {
			return fmt.Errorf("the service is another host's, and %w", err)
		}
	}
	endpoints.Delete(e.tx, e.node.Service.key())
	e.node.Service = Endpoint{}
	return nil
}

// Rights makes a change, if there is one, and lists all that then applies to the name.
func (e *Edit) Rights(q api.RightsChange) ([]api.RightsLine, error) {
	err := e.need(Admin)
	if err == nil && q.Who != "" {
		err = e.amend(q)
	}
	if err != nil {
		return nil, err
	}
	lines := []api.RightsLine{}
	for name := range lineage(e.name) {
		for _, each := range e.at(name).Entries {
			lines = append(lines, api.RightsLine{Name: name, Who: each.Who, Granted: each.Granted.words(), Denied: each.Denied.words()})
		}
	}
	return lines, nil
}

func (e *Edit) amend(q api.RightsChange) error {
	grant, err1 := parseRights(q.Grant)
	deny, err2 := parseRights(q.Deny)
	if err := cmp.Or(err1, err2); err != nil {
		return err
	}
	if grant&deny != 0 {
		return fmt.Errorf("%s cannot be both granted and denied", (grant & deny).words()[0])
	}
	list, own := e.node.Entries, entry{Who: q.Who}
	i, found := slices.BinarySearchFunc(list, q.Who, func(e entry, who string) int { return cmp.Compare(e.Who, who) })
	if found { // it can be cleared even if its subject has left the network
		if !q.Clear {
			own = list[i]
		}
		list = slices.Delete(list, i, i+1)
	} else if err := checkWho(e.registry, q.Who); err != nil {
		return err
	}
	if own.Granted, own.Denied = own.Granted&^deny|grant, own.Denied&^grant|deny; own.Granted|own.Denied != 0 {
		list = slices.Insert(list, i, own)
	}
	if e.node.Entries = list; len(list) > maxEntries {
		return fmt.Errorf("%s has %d entries, the most there can be; use groups", e.name, maxEntries)
	}
	return nil
}
