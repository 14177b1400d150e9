package testbed

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/internal/yamlfile"
)

const (
	controllerName = "controller"
	networkFile    = "network.yaml"
	// joinFile is a switch's identity, in its state directory.
	joinFile = "join"
	// uplinkDevice leads to the management network. It is never a switch port.
	uplinkDevice   = "uplink"
	controllerPort = 6654
	maxUplinks     = 200
)

// controllerAddress is the management network's first address. The uplinks'
// follow it.
var controllerAddress = netip.MustParsePrefix("192.0.2.1/24")

type controllerSpec struct {
	At      yamlfile.At
	Network string            `yaml:"network"`
	Config  string            `yaml:"config"`
	Files   map[string]string `yaml:"files"`
	Flags   []string          `yaml:"flags"`
	Uplinks []string          `yaml:"uplinks"`
}

// joins reports whether the node is a switch that the lab enrols.
func (f *File) joins(name string) bool {
	spec, isSwitch := f.Switches[name]
	return f.Controller != nil && isSwitch && !spec.Standalone
}

// members lists the switches that the lab enrols.
func (f *File) members() []string {
	return slices.DeleteFunc(f.names(), func(name string) bool { return !f.joins(name) })
}

func (f *File) isController(name string) bool { return f.Controller != nil && name == controllerName }

func (f *File) isUplink(name string) bool {
	return f.Controller != nil && slices.Contains(f.Controller.Uplinks, name)
}

func (f *File) checkController() error {
	c := f.Controller
	switch {
	case c == nil:
		return nil
	case c.Network != "" && c.Config != "":
		return c.At.Errorf("give the controller either network, a file, or config, its text")
	case len(c.Uplinks) == 0 || len(c.Uplinks) > maxUplinks:
		return c.At.Errorf("the controller needs 1 to %d switches that can reach it, as in \"uplinks: [s1]\"", maxUplinks)
	}
	for i, name := range c.Uplinks {
		if _, isSwitch := f.Switches[name]; !isSwitch {
			return c.At.Errorf("uplink %q is not a switch%s", name, textfile.Suggest(name, maps.Keys(f.Switches)))
		} else if slices.Index(c.Uplinks, name) != i {
			return c.At.Errorf("uplink %s is listed twice", name)
		}
	}
	for name := range c.Files {
		if !filepath.IsLocal(name) || filepath.Base(name) != name {
			return c.At.Errorf("%q cannot name one of the controller's files; leave out the folder", name)
		}
	}
	return nil
}

// controllerFiles are the contents of the controller's state directory at first.
func (f *File) controllerFiles() (map[string]string, error) {
	c, files := f.Controller, map[string]string{}
	network := cmp.Or(c.Config, fmt.Sprintf("version: 1\nswitches: [%s]\n", strings.Join(f.members(), ", ")))
	if path := c.Network; path != "" {
		if !filepath.IsAbs(path) {
			path = filepath.Join(f.dir, path)
		}
		var err error
		if network, err = textfile.Read(path); err != nil {
			return nil, err
		}
		entries, err := os.ReadDir(filepath.Dir(path))
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			beside := filepath.Join(filepath.Dir(path), entry.Name())
			if info, err := os.Stat(beside); err == nil && info.Mode().IsRegular() && info.Size() <= maxCopied {
				text, err := os.ReadFile(beside)
				if err != nil {
					return nil, err
				}
				files[entry.Name()] = string(text)
			}
		}
	}
	maps.Copy(files, c.Files)
	files[networkFile] = network
	return files, nil
}

// maxCopied keeps captures and binaries that lie beside network.yaml out of /run.
const maxCopied = 16 << 20

// addManagement cables the controller and the uplinks to a bridge of their own.
func (l *Lab) addManagement() (err error) {
	if l.management, err = l.newNode("management", nil); err != nil {
		return err
	}
	if err := l.management.addBridge(0); err != nil {
		return err
	}
	address := controllerAddress
	for _, name := range append([]string{controllerName}, l.file.Controller.Uplinks...) {
		node := l.nodes[name]
		node.uplink, address = address, netip.PrefixFrom(address.Addr().Next(), address.Bits())
		k := &link{linkSpec: linkSpec{At: l.file.Controller.At, Ends: []string{name, controllerName}, MTU: 1500}}
		k.ends = [2]end{{node, uplinkDevice}, l.management.nextDevice(name)}
		k.pairs = [][2]end{k.ends}
		l.links = append(l.links, k)
		if err := k.plug(); err != nil {
			return err
		}
	}
	return nil
}

// startController runs the controller and enrols the switches.
func (l *Lab) startController(ctx context.Context) error {
	controller := l.nodes[controllerName]
	files, err := l.file.controllerFiles()
	for name, text := range files {
		err = cmp.Or(err, os.WriteFile(l.path(controllerName, name), []byte(text), 0o600))
	}
	if err != nil {
		return l.file.Controller.At.Errorf("%w", err)
	}
	if err := controller.Start(ctx); err != nil {
		return err
	}
	return together(l.Nodes(), func(n *Node) error {
		if !l.file.joins(n.name) {
			return nil
		}
		if _, err := controller.Output(ctx, "weir", "enroll", n.name, "-o", l.path(n.name, joinFile)); err != nil {
			return fmt.Errorf("enrolling %s: %w", n.name, err)
		}
		return nil
	})
}

func (l *Lab) controllerCommand() []string {
	args := append([]string{"weir", "controller", "-c", l.path(controllerName, networkFile)}, split(l.file.Controller.Flags)...)
	if l.options.Enforcement != "" {
		args = append(args, "--enforcement", l.options.Enforcement)
	}
	return args
}

// joinFlags make a switch part of the lab's network.
func (l *Lab) joinFlags(name string) (args []string) {
	if !l.file.joins(name) {
		return nil
	}
	args = []string{"--join", l.path(name, joinFile)}
	if l.file.isUplink(name) {
		args = append(args, "--uplink", netip.AddrPortFrom(controllerAddress.Addr(), controllerPort).String())
	}
	return args
}
