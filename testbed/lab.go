package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"
)

// Options are the choices that a lab file does not make.
type Options struct {
	Weir        string        // the weir binary
	Name        string        // by which a Remote finds the lab; a private lab has none
	Patience    time.Duration // for anything that should happen; DefaultPatience if 0
	Enforcement string        // for the controller's --enforcement, unless empty
}

// DefaultPatience is long enough for a very busy machine.
const DefaultPatience = 30 * time.Second

// Lab is a running lab.
type Lab struct {
	file    *File
	options Options
	dir     *os.File // locked
	keeper  *keeper
	nodes   map[string]*Node
	links   []*link
	cabling sync.Mutex // held while links change
	closing sync.Once

	management *Node // the bridge between the controllers, etcd and the uplinks
	joined     int
	joinTime   time.Duration
}

// Up builds a lab and returns once every switch is ready and, if there is a
// controller, its topology equals the cabling.
func Up(ctx context.Context, file *File, options Options) (*Lab, error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("a lab needs root to make namespaces; run this with sudo")
	}
	if options.Enforcement != "" && file.Controller == nil {
		return nil, errors.New("this lab has no controller to enforce anything; leave out --enforcement")
	}
	if err := file.checkEtcd(); err != nil {
		return nil, err
	}
	options.Patience = cmp.Or(options.Patience, DefaultPatience)
	var err error
	if options.Weir, err = filepath.Abs(options.Weir); err != nil {
		return nil, err
	}
	l := &Lab{file: file, options: options, nodes: map[string]*Node{}}
	if l.dir, err = claimDir(options.Name); err != nil {
		return nil, err
	}
	if err := l.build(ctx); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

// path names a file in the lab's directory. Nodes have their own names there,
// so the lab's files start with a dot.
func (l *Lab) path(parts ...string) string {
	return filepath.Join(l.dir.Name(), filepath.Join(parts...))
}

func (l *Lab) build(ctx context.Context) (err error) {
	if l.keeper, err = startKeeper(l.options.Weir, l.dir); err != nil {
		return err
	}
	if err := cmp.Or(os.Mkdir(l.path(".bin"), 0o755), os.Symlink(l.options.Weir, l.path(".bin", "weir"))); err != nil {
		return err
	}
	for _, name := range l.file.names() {
		if err := l.addNode(name); err != nil {
			return fmt.Errorf("making %s: %w", name, err)
		}
	}
	for _, spec := range l.file.Links {
		if err := l.addLink(spec); err != nil {
			return spec.At.Errorf("%w", err)
		}
	}
	if l.file.Controller != nil {
		if err := l.addManagement(); err != nil {
			return fmt.Errorf("making the management network: %w", err)
		}
	}
	for _, k := range l.links {
		if err := k.awaitCarrier(ctx); err != nil {
			return k.At.Errorf("%w", err)
		}
	}
	for name, host := range l.file.Hosts {
		for _, s := range host.Services {
			if _, err := l.nodes[name].serve(s); err != nil {
				return host.At.Errorf("%w", err)
			}
		}
	}
	return l.start(ctx)
}

// start runs the nodes. Hosts come last, so that they find the network working.
func (l *Lab) start(ctx context.Context) error {
	var switches, hosts []*Node
	for name, node := range l.nodes {
		if node.host != nil {
			hosts = append(hosts, node)
		} else if spec, ok := l.file.Switches[name]; ok && !spec.Stopped {
			switches = append(switches, node)
		}
	}
	start := func(n *Node) error { return n.Start(ctx) }
	if l.file.Controller != nil {
		if err := l.startControllers(ctx); err != nil {
			return err
		}
	}
	launched := time.Now()
	if err := together(switches, start); err != nil {
		return err
	}
	if l.file.Controller != nil {
		if err := l.awaitNetwork(ctx, launched); err != nil {
			return err
		}
	}
	return together(hosts, start)
}

// together does work for all the nodes at once, and returns the first failure.
func together(nodes []*Node, work func(*Node) error) error {
	failures := make([]error, len(nodes))
	var group sync.WaitGroup
	for i, node := range nodes {
		group.Go(func() { failures[i] = work(node) })
	}
	group.Wait()
	return cmp.Or(failures...)
}

// crashed reports a switch or controller that ended by itself with a failure, as after a panic.
func (l *Lab) crashed() error { return together(l.Nodes(), (*Node).crashed) }

// Node returns the node with this name, or nil.
func (l *Lab) Node(name string) *Node { return l.nodes[name] }

// Nodes lists the nodes, hosts first.
func (l *Lab) Nodes() []*Node { return l.named(l.file.names()) }

func (l *Lab) named(names []string) (nodes []*Node) {
	for _, name := range names {
		nodes = append(nodes, l.nodes[name])
	}
	return nodes
}

// Close kills the lab's processes, and removes its namespaces and files.
func (l *Lab) Close() {
	l.closing.Do(func() {
		if l.keeper != nil {
			l.keeper.close()
		}
		for _, node := range l.nodes {
			node.close()
		}
		for _, k := range l.links {
			if k.wire != nil {
				k.wire.close()
			}
		}
		if l.management != nil {
			l.management.close()
		}
		// A new lab may have the name already, if the keeper removed the directory.
		ours, _ := l.dir.Stat()
		if there, err := os.Stat(l.dir.Name()); err == nil && os.SameFile(ours, there) {
			os.RemoveAll(l.dir.Name())
		}
		l.dir.Close()
	})
}
