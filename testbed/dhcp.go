package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"sync"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"github.com/vishvananda/netlink"
)

// dhcpMode says whether a host asks for an address, and whether it must get one.
type dhcpMode uint8

const (
	dhcpOff dhcpMode = iota
	dhcpRequired
	dhcpOptional
)

func (m *dhcpMode) UnmarshalText(text []byte) error {
	mode, ok := map[string]dhcpMode{"false": dhcpOff, "off": dhcpOff, "true": dhcpRequired, "on": dhcpRequired, "optional": dhcpOptional}[string(text)]
	if !ok {
		return fmt.Errorf("dhcp is true, false or optional, not %q", text)
	}
	*m = mode
	return nil
}

const (
	// An exchange sends each message dhcpTries times, doubling the wait.
	dhcpWait, dhcpTries = 200 * time.Millisecond, 4
	optionalWait        = time.Second // before a lab goes on without an optional lease
	defaultLease        = time.Hour
)

// dhcpClient keeps a lease on a host's eth0.
type dhcpClient struct {
	node    *Node
	replug  chan struct{} // the link came up, so ask again
	stop    func()
	mu      sync.Mutex
	failure error // of the last exchange
}

// startDHCP starts the host's client afresh, and waits for its first lease.
func (n *Node) startDHCP(ctx context.Context) error {
	n.stopDHCP()
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	c := &dhcpClient{node: n, replug: make(chan struct{}, 1), failure: errors.New("no server answered")}
	c.stop = func() { cancel(); running.Wait() }
	running.Go(func() { c.run(life) })
	n.dhcp.Store(c)
	if n.host.DHCP == dhcpOptional {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, optionalWait)
		defer cancel()
	}
	err := n.lab.retry(ctx, func(context.Context) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		return c.failure
	})
	if err != nil && n.host.DHCP == dhcpRequired {
		return fmt.Errorf("host %s got no DHCP lease: %w\n  if that is expected, give it \"dhcp: optional\"", n.name, err)
	}
	return nil
}

func (n *Node) stopDHCP() {
	if c := n.dhcp.Swap(nil); c != nil {
		c.stop()
	}
}

// replugged tells the host's client, if it has one, that its link is back.
func (n *Node) replugged() {
	if c := n.dhcp.Load(); c != nil {
		select {
		case c.replug <- struct{}{}:
		default:
		}
	}
}

func (c *dhcpClient) run(ctx context.Context) {
	var lease *nclient4.Lease
	for ctx.Err() == nil {
		var err error
		pause := dhcpWait
		if lease, err = c.exchange(ctx, lease); err == nil {
			err = c.node.applyLease(lease.ACK)
		}
		if err == nil {
			pause = max(pause, lease.ACK.IPAddressRenewalTime(lease.ACK.IPAddressLeaseTime(defaultLease)/2))
		}
		c.mu.Lock()
		c.failure = err
		c.mu.Unlock()
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		case <-c.replug:
			lease = nil
		}
	}
}

// exchange renews a lease, or asks for a new one if held is nil.
func (c *dhcpClient) exchange(ctx context.Context, held *nclient4.Lease) (*nclient4.Lease, error) {
	var client *nclient4.Client
	err := c.node.Enter(func() (err error) {
		client, err = nclient4.New(firstDevice, nclient4.WithTimeout(dhcpWait), nclient4.WithRetry(dhcpTries))
		return err
	})
	if err != nil {
		return nil, err
	}
	defer client.Close()
	name := dhcpv4.WithOption(dhcpv4.OptHostName(c.node.name))
	if held != nil {
		return client.Renew(ctx, held, name)
	}
	return client.Request(ctx, name)
}

// applyLease sets the address, which the kernel removes when the lease ends,
// the default route and resolv.conf.
func (n *Node) applyLease(ack *dhcpv4.DHCPv4) error {
	seconds := int(min(ack.IPAddressLeaseTime(defaultLease), 1<<30*time.Second).Seconds())
	address := &netlink.Addr{IPNet: &net.IPNet{IP: ack.YourIPAddr, Mask: ack.SubnetMask()}, ValidLft: seconds, PreferedLft: seconds}
	if address.Mask == nil {
		address.Mask = address.IP.DefaultMask()
	}
	err := n.change(firstDevice, func(link netlink.Link) error {
		if n.leased != nil && !n.leased.Equal(*address) {
			_ = n.netlink.AddrDel(link, n.leased) // it may have expired
		}
		n.leased = address
		if err := n.netlink.AddrReplace(link, address); err != nil || len(ack.Router()) == 0 {
			return err
		}
		return n.netlink.RouteReplace(&netlink.Route{LinkIndex: link.Attrs().Index, Gw: ack.Router()[0], Flags: int(netlink.FLAG_ONLINK)})
	})
	if err != nil {
		return err
	}
	text := ""
	if domain := ack.DomainName(); domainName.MatchString(domain) {
		text = "search " + domain + "\n"
	}
	for _, server := range ack.DNS() {
		text += "nameserver " + server.String() + "\n"
	}
	return n.spaces.within(func() error {
		// Never created here: only a file that exists is sure to be the host's own.
		file, err := os.OpenFile(resolvConf, os.O_WRONLY|os.O_TRUNC, 0)
		if err != nil {
			return err
		}
		_, err = file.WriteString(text)
		return cmp.Or(err, file.Close())
	})
}

var domainName = regexp.MustCompile(`^[a-zA-Z0-9._-]+$`)

// probeAddress is Address, except that a host whose optional lease never came
// has the link-local address that it would pick for itself.
func (n *Node) probeAddress(v6 bool) (netip.Addr, error) {
	address, err := n.Address(v6)
	if err != nil && !v6 && n.host.DHCP == dhcpOptional {
		return netip.AddrFrom4([4]byte{169, 254, 1, n.host.MAC[5]}), nil
	}
	return address, err
}
