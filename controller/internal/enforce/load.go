package enforce

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"

	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/users"
)

// LoadPolicy is the Load of a mode that has a policy.
func LoadPolicy(n *Network, read registry.Reader) (err error) {
	if err := n.CheckForPolicy(); err != nil {
		return err
	}
	if n.Rules, err = policy.Load(n.Registry, read); err != nil {
		return err
	}
	return loadLogins(n, read)
}

func loadLogins(n *Network, read registry.Reader) (err error) {
	if n.Logins, err = users.New(n.Registry, read); err != nil || n.Portal.Cert == "" {
		return err
	}
	cert, err1 := read(n.Path(n.Portal.Cert))
	key, err2 := read(n.Path(cmp.Or(n.Portal.Key, n.Portal.Cert)))
	pair, err3 := tls.X509KeyPair([]byte(cert), []byte(key))
	if err := cmp.Or(err1, err2, err3); err != nil {
		return fmt.Errorf("the portal's certificate: %w", err)
	}
	n.Certificate = &pair
	return nil
}

// CheckPolicy is the Check that goes with LoadPolicy. A secret that cannot be read is
// only a warning, since files are often checked on another machine or by another user.
func CheckPolicy(r *registry.Registry, read registry.Reader) (policy.Report, error) {
	if err := r.CheckForPolicy(); err != nil {
		return policy.Report{}, err
	}
	report, err := policy.Check(r, read)
	if err != nil {
		return report, err
	}
	err = loadLogins(&Network{Registry: r}, read)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		report.Warnings = append(report.Warnings, policy.Problem{File: r.At.File, Message: "not checked: " + err.Error()})
		return report, nil
	}
	return report, err
}
