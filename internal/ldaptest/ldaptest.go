// Package ldaptest runs OpenLDAP's slapd for tests.
package ldaptest

import (
	"bytes"
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	crand "crypto/rand"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/nstest"
)

// The layout of the directory. Only BindDN may search it.
const (
	suffix       = "dc=example,dc=org"
	Base         = "ou=people," + suffix
	GroupBase    = "ou=groups," + suffix
	BindDN       = "cn=reader," + suffix
	BindPassword = "reader's password"
)

// User is an entry under Base. Its groups are entries under GroupBase, and are in its memberOf.
type User struct {
	Name, Password string
	Groups         []string
}

// Config describes a server.
type Config struct {
	Users []User
	// Address is IPV4:PORT for LDAP and StartTLS, and TLSAddress for ldaps. Without an
	// Address, both are free ports on loopback.
	Address, TLSAddress string
	// Launch starts a command that stays in the foreground, and sees that it ends
	// with the test. By default the command is a child process.
	Launch func(argv []string)
}

// Server is a slapd that listens.
type Server struct {
	URL, TLSURL      string
	CA, PasswordFile string // files with its certificate, and with BindPassword
}

const settings = `include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
modulepath /usr/lib/ldap
moduleload back_mdb
moduleload memberof
pidfile "%[1]s/pid"
TLSCertificateFile "%[1]s/cert.pem"
TLSCertificateKeyFile "%[1]s/key.pem"
allow bind_anon_dn
database mdb
dbnosync
suffix "%[2]s"
directory "%[1]s"
access to attrs=userPassword by * auth
access to * by dn.exact="%[3]s" read by * auth
`

// Start fills a directory and serves it. Like Active Directory, the server lets a
// bind with an empty password succeed.
func Start(t testing.TB, config Config) Server {
	t.Helper()
	slapd, err := exec.LookPath("slapd")
	if err != nil {
		slapd, err = exec.LookPath("/usr/sbin/slapd")
	}
	if err != nil && os.Geteuid() != 0 {
		t.Skip("needs slapd")
	}
	must(t, err)
	if config.Address == "" {
		config.Address, config.TLSAddress = freePorts(t)
	}
	dir := t.TempDir()
	write := func(name, text string) string {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		return filepath.Join(dir, name)
	}
	cert, key := certificate(t, netip.MustParseAddrPort(config.Address).Addr())
	write("key.pem", key)
	s := Server{URL: "ldap://" + config.Address, CA: write("cert.pem", cert), PasswordFile: write("password", BindPassword+"\n")}
	if config.TLSAddress != "" {
		s.TLSURL = "ldaps://" + config.TLSAddress
	}
	conf := write("slapd.conf", fmt.Sprintf(settings, dir, suffix, BindDN))
	if out, err := exec.Command(slapd, "-T", "add", "-q", "-f", conf, "-l", write("entries.ldif", entries(config.Users))).CombinedOutput(); err != nil {
		t.Fatalf("slapadd: %v\n%s", err, out)
	}
	argv := []string{slapd, "-d", "none", "-f", conf, "-h", strings.TrimSpace(s.URL + " " + s.TLSURL)}
	if config.Launch != nil {
		config.Launch(argv)
	} else {
		launch(t, argv)
	}
	nstest.Eventually(t, "slapd to listen", func() bool {
		return listens(dir, config.Address) && (s.TLSURL == "" || listens(dir, config.TLSAddress))
	})
	return s
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func launch(t testing.TB, argv []string) {
	var out bytes.Buffer
	c := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
	c.Stderr, c.SysProcAttr = &out, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, c.Start())
	t.Cleanup(func() {
		if err := c.Wait(); t.Failed() {
			t.Logf("slapd: %v\n%s", err, &out)
		}
	})
}

// listens looks at slapd's own table of sockets, which works in any network namespace.
func listens(dir, address string) bool {
	pid, _ := os.ReadFile(filepath.Join(dir, "pid"))
	table, _ := os.ReadFile(filepath.Join("/proc", cmp.Or(strings.TrimSpace(string(pid)), "none"), "net", "tcp"))
	at := netip.MustParseAddrPort(address)
	return bytes.Contains(table, fmt.Appendf(nil, " %08X:%04X 00000000:0000 0A ", binary.NativeEndian.Uint32(at.Addr().AsSlice()), at.Port()))
}

// freePorts uses a loopback address that no other test does, so that the ports stay free.
func freePorts(t testing.TB) (first, second string) {
	var addresses [2]string
	for i := range addresses {
		l, err := net.Listen("tcp", fmt.Sprintf("127.89.%d.%d:0", byte(os.Getpid()>>8), byte(os.Getpid())))
		must(t, err)
		defer l.Close()
		addresses[i] = l.Addr().String()
	}
	return addresses[0], addresses[1]
}

func entries(users []User) string {
	text := fmt.Sprintf("dn: %s\nobjectClass: domain\n\ndn: %s\nobjectClass: organizationalUnit\n\ndn: %s\nobjectClass: organizationalUnit\n\n"+
		"dn: %s\nobjectClass: person\nsn: reader\nuserPassword: %s\n\n", suffix, Base, GroupBase, BindDN, BindPassword)
	members := map[string]string{}
	for _, u := range users {
		dn := "uid=" + u.Name + "," + Base
		text += fmt.Sprintf("dn: %s\nobjectClass: account\nobjectClass: simpleSecurityObject\nuserPassword: %s\n", dn, u.Password)
		for _, group := range u.Groups {
			text += "memberOf: cn=" + group + "," + GroupBase + "\n"
			members[group] += "member: " + dn + "\n"
		}
		text += "\n"
	}
	for group, lines := range members {
		text += fmt.Sprintf("dn: cn=%s,%s\nobjectClass: groupOfNames\n%s\n", group, GroupBase, lines)
	}
	return text
}

func certificate(t testing.TB, ip netip.Addr) (cert, key string) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), crand.Reader)
	must(t, err)
	form := &x509.Certificate{SerialNumber: big.NewInt(1), IPAddresses: []net.IP{ip.AsSlice()}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour)}
	form.Subject.CommonName = "slapd"
	certDER, err := x509.CreateCertificate(crand.Reader, form, form, private.Public(), private)
	must(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})), string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
}
