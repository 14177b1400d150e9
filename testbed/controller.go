package testbed

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/weirswitch/weir/internal/control"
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

type controllerSpec struct {
	At       yamlfile.At
	Network  string            `yaml:"network"`
	Config   string            `yaml:"config"`
	Files    map[string]string `yaml:"files"`
	Flags    []string          `yaml:"flags"`
	Uplinks  []string          `yaml:"uplinks"`
	Replicas uint8             `yaml:"replicas"`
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

func (f *File) replicated() bool { return f.Controller != nil && f.Controller.Replicas > 0 }

// controllers names the controller, or its replicas in order.
func (f *File) controllers() []string {
	switch {
	case f.Controller == nil:
		return nil
	case f.replicated():
		return numbered(controllerName, int(f.Controller.Replicas))
	}
	return []string{controllerName}
}

func numbered(stem string, count int) (names []string) {
	for i := range count {
		names = append(names, stem+strconv.Itoa(i))
	}
	return names
}

func (f *File) isController(name string) bool { return slices.Contains(f.controllers(), name) }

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
	case c.Replicas > control.MaxReplicas:
		return c.At.Errorf("a controller has at most %d replicas", control.MaxReplicas)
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

// startControllers runs the controller or its replicas, and enrols the switches.
func (l *Lab) startControllers(ctx context.Context) error {
	files, err := l.file.controllerFiles()
	if err != nil {
		return l.file.Controller.At.Errorf("%w", err)
	}
	if l.file.replicated() {
		files[networkFile] += l.storeSettings()
	}
	controllers := l.named(l.file.controllers())
	for _, n := range controllers {
		for name, text := range files {
			if err := os.WriteFile(l.path(n.name, name), []byte(text), 0o600); err != nil {
				return err
			}
		}
	}
	if l.file.replicated() {
		if err := l.startEtcd(ctx); err != nil {
			return err
		}
	}
	if err := together(controllers, func(n *Node) error { return n.Start(ctx) }); err != nil {
		return err
	}
	enroller := l.acting(ctx)[0]
	return together(l.named(l.file.members()), func(n *Node) error {
		if _, err := enroller.Output(ctx, "weir", "enroll", n.name, "-o", l.path(n.name, joinFile)); err != nil {
			return fmt.Errorf("enrolling %s: %w", n.name, err)
		}
		return nil
	})
}

func (l *Lab) controllerCommand(name string) []string {
	args := append([]string{"weir", "controller", "-c", l.path(name, networkFile)}, split(l.file.Controller.Flags)...)
	if l.file.replicated() {
		args = append(args, "--replica", strconv.Itoa(slices.Index(l.file.controllers(), name)))
	}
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
		for _, controller := range l.named(l.file.controllers()) {
			args = append(args, "--uplink", controller.endpoint(controllerPort))
		}
	}
	return args
}
