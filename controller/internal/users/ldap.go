package users

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/registry"
)

// maxGroups bounds a user's groups. A user in more is not logged in, since a
// missing group could be one that the policy denies.
const maxGroups = 1024

var attributeName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9-]*$`)

type ldapServer struct {
	registry.LDAP
	address, password  string
	groupBase          *ldap.DN
	tls                *tls.Config
	tlsFirst, startTLS bool
}

func newLDAP(r *registry.Registry, read registry.Reader) (*ldapServer, error) {
	s := &ldapServer{LDAP: *r.Users.LDAP}
	u, err := url.Parse(s.URL)
	if err != nil || u.Scheme != "ldap" && u.Scheme != "ldaps" || u.Hostname() == "" || u.User != nil {
		return nil, errors.New("url must be ldaps://HOST[:PORT] or ldap://HOST[:PORT]")
	}
	s.tlsFirst = u.Scheme == "ldaps"
	s.address = net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), map[bool]string{true: "636", false: "389"}[s.tlsFirst]))
	ip, _ := netip.ParseAddr(u.Hostname())
	s.startTLS = !s.tlsFirst && (s.CA != "" || !ip.IsLoopback() && u.Hostname() != "localhost")
	s.tls = &tls.Config{ServerName: u.Hostname(), MinVersion: tls.VersionTLS12}
	if s.Attribute = cmp.Or(s.Attribute, "uid"); !attributeName.MatchString(s.Attribute) {
		return nil, fmt.Errorf("attribute %q is not a name such as uid", s.Attribute)
	}
	if _, err := ldap.ParseDN(s.Base); err != nil || s.Base == "" {
		return nil, fmt.Errorf("base %q is not a name such as ou=people,dc=example,dc=org", s.Base)
	}
	if s.groupBase, err = ldap.ParseDN(s.GroupBase); err != nil {
		return nil, fmt.Errorf("group-base %q is not a name such as ou=groups,dc=example,dc=org", s.GroupBase)
	}
	if s.CA != "" {
		text, err := read(r.Path(s.CA))
		if err != nil {
			return nil, err
		}
		if s.tls.RootCAs = x509.NewCertPool(); !s.tls.RootCAs.AppendCertsFromPEM([]byte(text)) {
			return nil, fmt.Errorf("%s holds no certificate in PEM form", r.Path(s.CA))
		}
	}
	if s.PasswordFile != "" {
		text, err := read(r.Path(s.PasswordFile))
		if err != nil {
			return nil, err
		}
		s.password = strings.TrimRight(text, "\n")
	}
	if (s.BindDN == "") != (s.password == "") {
		return nil, errors.New("give both bind-dn and a password-file that is not empty, or neither")
	}
	return s, nil
}

func (s *ldapServer) authenticate(ctx context.Context, name, password string) (binding.User, error) {
	user, err := s.converse(ctx, name, password)
	if err != nil && !errors.Is(err, ErrRefused) {
		err = fmt.Errorf("%s: %w", s.URL, cmp.Or(ctx.Err(), err))
	}
	return user, err
}

func (s *ldapServer) converse(ctx context.Context, name, password string) (none binding.User, err error) {
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", s.address)
	if err != nil {
		return none, err
	}
	defer context.AfterFunc(ctx, func() { raw.Close() })()
	wire := raw
	if s.tlsFirst {
		wire = tls.Client(raw, s.tls)
	}
	c := ldap.NewConn(wire, s.tlsFirst)
	c.SetTimeout(timeout)
	c.Start()
	defer c.Close()
	if s.startTLS {
		if err := c.StartTLS(s.tls); err != nil {
			return none, fmt.Errorf("StartTLS: %w", err)
		}
	}
	if err := s.bindSelf(c); err != nil {
		return none, err
	}
	entry, spelling, err := s.find(c, name)
	if err != nil {
		return none, err
	}
	if entry == nil {
		_ = c.Bind("cn=no such user,"+s.Base, "decoy") // the round trip that a known name costs
		return none, ErrRefused
	}
	if err := c.Bind(entry.DN, password); ldap.IsErrorAnyOf(err, ldap.LDAPResultInvalidCredentials, ldap.LDAPResultInappropriateAuthentication) {
		return none, ErrRefused
	} else if err != nil {
		return none, err
	}
	groups, err := s.groups(c, entry, spelling)
	if err != nil {
		return none, fmt.Errorf("reading groups: %w", err)
	}
	return binding.User{Name: spelling, Groups: groups}, nil
}

func (s *ldapServer) bindSelf(c *ldap.Conn) error {
	if s.BindDN == "" {
		return nil
	}
	if err := c.Bind(s.BindDN, s.password); err != nil {
		return fmt.Errorf("binding as %s: %w", s.BindDN, err)
	}
	return nil
}

func search(c *ldap.Conn, base, filter string, limit int, attributes ...string) (*ldap.SearchResult, error) {
	return c.Search(&ldap.SearchRequest{
		BaseDN: base, Scope: ldap.ScopeWholeSubtree, Filter: filter, Attributes: attributes,
		SizeLimit: limit, EnforceSizeLimit: true, TimeLimit: int(timeout.Seconds()),
	})
}

// find gives the only entry of this name, or nil.
func (s *ldapServer) find(c *ldap.Conn, name string) (*ldap.Entry, string, error) {
	found, err := search(c, s.Base, "("+s.Attribute+"="+ldap.EscapeFilter(name)+")", 2, s.Attribute, "memberOf")
	if err != nil {
		return nil, "", fmt.Errorf("searching %s: %w", s.Base, err)
	}
	if len(found.Entries) == 1 {
		// Servers also overlook spaces and Unicode forms, which would give a guesser
		// many names for one user. Only case may differ.
		lower := strings.ToLower(name)
		for _, spelling := range found.Entries[0].GetEqualFoldAttributeValues(s.Attribute) {
			if own := strings.ToLower(spelling); own == lower {
				return found.Entries[0], spelling, nil
			}
		}
	}
	return nil, "", nil
}

func (s *ldapServer) groups(c *ldap.Conn, user *ldap.Entry, name string) ([]string, error) {
	dns := user.GetEqualFoldAttributeValues("memberOf")
	if s.GroupBase != "" {
		if err := s.bindSelf(c); err != nil {
			return nil, err
		}
		filter := fmt.Sprintf("(|(member=%[1]s)(uniqueMember=%[1]s)(memberUid=%[2]s))", ldap.EscapeFilter(user.DN), ldap.EscapeFilter(name))
		found, err := search(c, s.GroupBase, filter, maxGroups, "1.1") // no attributes
		if err != nil {
			return nil, err
		}
		for _, entry := range found.Entries {
			dns = append(dns, entry.DN)
		}
	}
	var groups []string
	for _, text := range dns {
		dn, err := ldap.ParseDN(text)
		if err != nil {
			return nil, err
		}
		if s.groupBase.AncestorOfFold(dn) && len(dn.RDNs[0].Attributes) > 0 {
			groups = append(groups, dn.RDNs[0].Attributes[0].Value)
		}
	}
	slices.Sort(groups)
	if groups = slices.Compact(groups); len(groups) > maxGroups {
		return nil, fmt.Errorf("the user is in more than %d; narrow group-base", maxGroups)
	}
	return groups, nil
}
