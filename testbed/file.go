// Package testbed builds labs: hosts, switches and cables in namespaces of
// their own, described by a YAML file and checked by built-in probes.
//
// A lab lives as long as the process that called Up. Its namespaces have no
// names, only that process's descriptors, and its processes share a PID
// namespace whose first process ends when the owner does. So the kernel cleans
// up even after kill -9.
package testbed

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/internal/yamlfile"
)

const fileVersion = 1

// File is a lab file that has been checked.
type File struct {
	layout
	dir string // where the nodes' commands run
}

type layout struct {
	Version    int                   `yaml:"version"`
	Controller *controllerSpec       `yaml:"controller"`
	Switches   map[string]switchSpec `yaml:"switches"`
	Bridges    map[string]bridgeSpec `yaml:"bridges"`
	Hosts      map[string]hostSpec   `yaml:"hosts"`
	Links      []linkSpec            `yaml:"links"`
	Expect     []step                `yaml:"expect"`
	Steps      []step                `yaml:"steps"`
}

type switchSpec struct {
	At         yamlfile.At
	Flags      []string `yaml:"flags"`
	Config     string   `yaml:"config"`
	Stopped    bool     `yaml:"stopped"`
	Standalone bool     `yaml:"standalone"`
}

type bridgeSpec struct {
	At  yamlfile.At
	GRO bool `yaml:"gro"`
}

type hostSpec struct {
	At        yamlfile.At
	MAC       packet.MAC     `yaml:"mac"`
	Addresses []netip.Prefix `yaml:"addresses"`
	DHCP      dhcpMode       `yaml:"dhcp"`
	Routes    []route        `yaml:"routes"`
	MTU       uint16         `yaml:"mtu"`
	GRO       bool           `yaml:"gro"`
	Services  []service      `yaml:"services"`
	Run       []string       `yaml:"run"`
}

type linkSpec struct {
	At       yamlfile.At
	Ends     []string `yaml:"ends"`
	MTU      uint16   `yaml:"mtu"`
	Queues   uint8    `yaml:"queues"`
	Cuttable bool     `yaml:"cuttable"`
}

// UnmarshalText reads the short form, "a s1".
func (l *linkSpec) UnmarshalText(text []byte) error {
	l.Ends = strings.Fields(string(text))
	return nil
}

func (l linkSpec) joins(a, b string) bool {
	return a != b && slices.Contains(l.Ends, a) && slices.Contains(l.Ends, b)
}

type route struct {
	to  netip.Prefix
	via netip.Addr
}

func (r *route) UnmarshalText(text []byte) (err error) {
	to, via, _ := strings.Cut(string(text), " via ")
	if r.via, err = netip.ParseAddr(via); err == nil {
		if r.to = netip.PrefixFrom(r.via, 0).Masked(); to != "default" {
			r.to, err = netip.ParsePrefix(to)
		}
	}
	if err != nil || r.to.Addr().Is4() != r.via.Is4() {
		return fmt.Errorf("%q is not a route such as \"default via 10.0.0.1\" or \"10.1.0.0/16 via 10.0.0.1\"", text)
	}
	return nil
}

// Load reads a lab file. The lab's commands run in the file's folder.
func Load(path string) (*File, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	f, err := Parse(path, text)
	if err == nil {
		f.dir, err = filepath.Abs(filepath.Dir(path))
	}
	return f, err
}

// Parse is Load for text in memory. Each node's commands run in its state
// directory.
func Parse(name, text string) (*File, error) {
	f := new(File)
	if err := yamlfile.Decode(name, text, &f.layout); err != nil {
		return nil, err
	}
	if f.Version != fileVersion {
		return nil, fmt.Errorf("%s: this weir reads lab files that say \"version: %d\"", name, fileVersion)
	}
	if err := cmp.Or(f.checkNodes(), f.checkLinks(), f.checkController()); err != nil {
		return nil, err
	}
	for _, s := range slices.Concat(f.Expect, f.Steps) {
		if s.text == "" {
			return nil, fmt.Errorf("%s: expect or steps has an empty line", name)
		}
		if err := f.checkStep(s); err != nil {
			return nil, s.At.Errorf("%w", err)
		}
		for i, l := range f.Links {
			if s.verb == "link" && s.arg == "cut" && l.joins(s.node, s.peer) {
				f.Links[i].Cuttable = true
			}
		}
	}
	for _, s := range f.Expect {
		if s.probe == nil && s.verb != "topology" {
			return nil, s.At.Errorf("expect takes only lines with \"reaches\" or \"cannot reach\", and \"topology matches\"; move this one to steps")
		}
	}
	return f, nil
}

// names lists the nodes in a fixed order, hosts first.
func (f *File) names() []string {
	names := slices.Concat(slices.Sorted(maps.Keys(f.Hosts)), slices.Sorted(maps.Keys(f.Switches)), slices.Sorted(maps.Keys(f.Bridges)))
	return slices.Concat(names, f.controllers(), f.etcds())
}

func (f *File) known(name string) error {
	if names := f.names(); !slices.Contains(names, name) {
		return fmt.Errorf("the lab has no node %q%s", name, textfile.Suggest(name, slices.Values(names)))
	}
	return nil
}

// A name becomes an interface's, with room for a suffix within its 15 bytes.
var (
	nodeName      = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9_-]{0,11}$`)
	reservedNames = []string{"lo", "all", "default", bridgeDevice}
)

func (f *File) checkNodes() error {
	seen := map[string]bool{}
	for _, name := range f.names() {
		at := cmp.Or(f.Bridges[name].At, f.Switches[name].At, f.Hosts[name].At)
		switch mac := f.Hosts[name].MAC; {
		case !nodeName.MatchString(name):
			return at.Errorf("%q cannot name a node: use a letter, then up to 11 letters, digits, - or _", name)
		case slices.Contains(reservedNames, name), name == uplinkDevice && f.Controller != nil:
			return at.Errorf("%q cannot name a node, because it cannot name an interface that leads to it", name)
		case seen[name], name == managementName && f.replicated():
			return at.Errorf("two nodes are called %q", name)
		case mac.IsGroup():
			return at.Errorf("%v is a group address; a host needs one whose first byte is even", mac)
		}
		seen[name] = true
	}
	return nil
}

func (f *File) checkLinks() error {
	linked := map[string]bool{}
	for _, l := range f.Links {
		if len(l.Ends) != 2 || l.Ends[0] == l.Ends[1] {
			return l.At.Errorf("a link joins two different nodes, as in \"a s1\"")
		}
		if err := cmp.Or(f.known(l.Ends[0]), f.known(l.Ends[1])); err != nil {
			return l.At.Errorf("%w", err)
		}
		if slices.ContainsFunc(l.Ends, f.isController) {
			return l.At.Errorf("the controller takes no links; list the switch under its uplinks")
		}
		if slices.ContainsFunc(l.Ends, f.isEtcd) {
			return l.At.Errorf("etcd takes no links; it is on the management bridge")
		}
		linked[l.Ends[0]], linked[l.Ends[1]] = true, true
	}
	for _, name := range slices.Sorted(maps.Keys(f.Hosts)) {
		if !linked[name] {
			return f.Hosts[name].At.Errorf("host %s has no cable; add it to links", name)
		}
	}
	return nil
}

func (f *File) checkStep(s step) error {
	if s.verb == "link" && f.manages(s.node, s.peer) {
		return checkManagementStep(s)
	}
	for _, name := range []string{s.node, s.peer} {
		if name == "" {
			continue
		}
		if err := f.known(name); err != nil {
			return err
		}
		if _, isHost := f.Hosts[name]; (s.probe != nil || s.workload != nil) && !isHost {
			return fmt.Errorf("%s is not a host, and probes run between hosts", name)
		}
	}
	if s.workload != nil && f.edge(s.node) == "" {
		return fmt.Errorf("%s must be cabled to a switch that has a controller to kill", s.node)
	}
	if s.verb == "topology" && f.Controller == nil {
		return errors.New("only a lab with a controller has a topology to compare")
	}
	if _, isSwitch := f.Switches[s.node]; s.verb == "reload" && !isSwitch && !f.isController(s.node) {
		return fmt.Errorf("%s is not a switch or the controller, so it has nothing to reload", s.node)
	}
	uplink := f.isUplink(s.node) && f.isController(s.peer) || f.isUplink(s.peer) && f.isController(s.node)
	if s.verb == "link" && !uplink && !slices.ContainsFunc(f.Links, func(l linkSpec) bool { return l.joins(s.node, s.peer) }) {
		return fmt.Errorf("no link joins %s and %s", s.node, s.peer)
	}
	return nil
}
