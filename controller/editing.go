package controller

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/internal/rpc"
)

// Editing the policy through the API. An edit sees only the files that the policy
// includes already: an include of any other could show a secret in an error.

func (c *Controller) offerEditing(flows enforce.Flows) {
	var busy sync.Mutex // a save must be compared with the one before it
	rpc.Handle(&c.admin, api.ShowPolicy, func(rpc.None) (api.PolicyFiles, error) { return c.policyFiles(c.network.Load()), nil })
	rpc.Handle(&c.admin, api.CheckPolicy, func(e api.PolicyEdit) (api.Preview, error) {
		report, _, err := c.checkEdit(c.network.Load(), e)
		return api.Preview{Report: report, Difference: policy.Difference{Changes: []policy.Change{}}}, err
	})
	rpc.Handle(&c.admin, api.PreviewPolicy, func(e api.PolicyEdit) (api.Preview, error) { return c.preview(flows, e) })
	rpc.Handle(&c.admin, api.SavePolicy, func(e api.PolicyEdit) (api.PolicyFiles, error) {
		busy.Lock()
		defer busy.Unlock()
		if err := c.saveEdit(e); err != nil {
			return api.PolicyFiles{}, err
		}
		return c.policyFiles(c.network.Load()), nil
	})
}

func (c *Controller) policyFiles(n *network) (all api.PolicyFiles) {
	sum := sha256.New()
	for _, path := range n.Rules.Files() {
		name := c.fileName(path)
		all.Files = append(all.Files, api.PolicyFile{Name: name, Text: n.files[name]})
		fmt.Fprintf(sum, "%q %d %s", name, len(n.files[name]), n.files[name])
	}
	all.Revision = fmt.Sprintf("%x", sum.Sum(nil)[:16])
	return all
}

// checkEdit reports on an edit, and gives its texts by name.
func (c *Controller) checkEdit(n *network, e api.PolicyEdit) (report policy.Report, edits map[string]string, err error) {
	texts, edits := map[string]string{}, map[string]string{}
	for _, f := range c.policyFiles(n).Files {
		texts[f.Name] = f.Text
	}
	for _, f := range e.Files {
		if old, ok := texts[f.Name]; !ok {
			return report, nil, fmt.Errorf("%q is not one of the policy's files", f.Name)
		} else if old != f.Text {
			texts[f.Name], edits[f.Name] = f.Text, f.Text
		}
	}
	report, err = policy.Check(n.Registry, func(path string) (string, error) {
		if text, ok := texts[c.fileName(path)]; ok {
			return text, nil
		}
		return "", errors.New("an edit cannot include a new file; add it on the controller, and run: weir reload")
	})
	for i, path := range report.Files {
		report.Files[i] = c.fileName(path)
	}
	for _, problems := range [][]policy.Problem{report.Errors, report.Warnings} {
		for i := range problems {
			problems[i].File = c.fileName(problems[i].File)
		}
	}
	return report, edits, err
}

func (c *Controller) preview(flows enforce.Flows, e api.PolicyEdit) (p api.Preview, err error) {
	n := c.network.Load()
	var edits map[string]string
	p.Difference.Changes = []policy.Change{}
	if p.Report, edits, err = c.checkEdit(n, e); err != nil || len(p.Report.Errors) > 0 {
		return p, err
	}
	next, err := c.trial(edits)
	if err != nil {
		return p, err
	}
	p.Difference = policy.Diff(n.Rules, next.Rules)
	for _, change := range p.Difference.Changes {
		c.shorten(change.Before.Rule)
		c.shorten(change.After.Rule)
	}
	c.sessions.Do(func() { p.Connections, p.Revoked = flows.Len(), flows.WouldRevoke(next.Rules) })
	return p, nil
}

func (c *Controller) saveEdit(e api.PolicyEdit) error {
	n := c.network.Load()
	if e.Revision != c.policyFiles(n).Revision {
		return errors.New("the policy has changed since it was read; read it again, and repeat the edit")
	}
	report, edits, err := c.checkEdit(n, e)
	if err != nil {
		return err
	} else if len(report.Errors) > 0 {
		return policy.Errors(report.Errors)
	} else if len(edits) == 0 {
		return nil
	}
	return c.save(edits)
}
