package bench

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The interfaces of a rig: out is cabled to port1 and back to port2.
const out, back, port1, port2 = "out", "back", "p1", "p2"

// namespace is a network namespace without a name. A thread of its own holds
// it, so it ends with the process at the latest.
type namespace struct {
	work   chan func()
	thread int
}

func newNamespace() (*namespace, error) {
	n := &namespace{work: make(chan func())}
	go n.serve()
	err := n.do(func() error {
		n.thread = unix.Gettid()
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return fmt.Errorf("making a network namespace: %w\n  run as root: sudo weir bench", err)
		}
		// Without IPv6, interfaces send nothing by themselves.
		return setIfPresent("net/ipv6/conf/default/disable_ipv6", "1")
	})
	if err != nil {
		n.close()
		return nil, err
	}
	return n, nil
}

func (n *namespace) serve() {
	runtime.LockOSThread() // the thread ends with the goroutine
	if unix.Gettid() == unix.Getpid() {
		// The main thread cannot end. Hold it until another has taken over.
		defer runtime.UnlockOSThread()
		go n.serve()
		_ = n.do(func() error { return nil })
		return
	}
	for work := range n.work {
		work()
	}
}

// do calls f inside the namespace.
func (n *namespace) do(f func() error) error {
	done := make(chan error)
	n.work <- func() { done <- f() }
	return <-done
}

func (n *namespace) close() { close(n.work) }

// setIfPresent sets a sysctl of a feature that the kernel may lack.
func setIfPresent(name, value string) error {
	file, err := os.OpenFile("/proc/sys/"+name, os.O_WRONLY, 0)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	_, err = file.WriteString(value)
	return errors.Join(err, file.Close())
}

// rig is one contender's test stand: a namespace for the switch, cabled twice
// to a namespace for the meter.
type rig struct {
	ctx        context.Context // ends when a daemon does
	fail       context.CancelCauseFunc
	sw, hosts  *namespace
	weir       string   // the binary
	cpu        int      // the one core that does the work
	dir        string   // for sockets, state and logs
	env        []string // added for every program
	cleanSteps []func()
}

// open builds the rig. The caller closes it, after an error too.
func (r *rig) open(ctx context.Context) (err error) {
	r.ctx, r.fail = context.WithCancelCause(ctx)
	for _, n := range []**namespace{&r.sw, &r.hosts} {
		if *n, err = newNamespace(); err != nil {
			return err
		}
		r.onClose((*n).close)
	}
	if r.dir, err = os.MkdirTemp("", "weir-bench-"); err != nil {
		return err
	}
	r.onClose(func() { _ = os.RemoveAll(r.dir) })
	if r.cpu, err = lastCPU(); err != nil {
		return err
	}
	return errors.Join(r.cable(out, port1), r.cable(back, port2))
}

func (r *rig) onClose(step func()) { r.cleanSteps = append(r.cleanSteps, step) }

func (r *rig) close() {
	r.fail(nil)
	for _, step := range slices.Backward(r.cleanSteps) {
		step()
	}
}

// lastCPU picks a core that we may use; the first tends to get the interrupts.
func lastCPU() (cpu int, err error) {
	var allowed unix.CPUSet
	err = unix.SchedGetaffinity(0, &allowed)
	for i, left := 0, allowed.Count(); left > 0; i++ {
		if allowed.IsSet(i) {
			cpu, left = i, left-1
		}
	}
	return cpu, err
}

func (r *rig) cable(host, port string) error {
	err := r.hosts.do(func() error {
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.Flags, veth.NumRxQueues, veth.NumTxQueues = host, net.FlagUp, 1, 1
		veth.PeerName, veth.PeerNamespace = port, netlink.NsPid(r.sw.thread)
		return netlink.LinkAdd(veth)
	})
	if err == nil {
		err = r.sw.do(func() error { return netlink.LinkSetUp(named(port)) })
	}
	if err != nil {
		return fmt.Errorf("making the veth pair %s and %s: %w", host, port, err)
	}
	return nil
}

// named stands for an interface of the calling thread's namespace.
func named(name string) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: name}}
}

// command prepares a program that dies with the rig, or with this process.
func (r *rig) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(r.ctx, args[0], args[1:]...)
	cmd.Env = append(os.Environ(), r.env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	return cmd
}

// run runs a program to its end. Call it inside the switch's namespace.
func (r *rig) run(args ...string) error {
	if output, err := r.command(args...).CombinedOutput(); err != nil {
		return cmp.Or(context.Cause(r.ctx), fmt.Errorf("%s: %w: %s", args[0], err, bytes.TrimSpace(output)))
	}
	return nil
}

// daemon starts a program whose end fails the measurement. Call it inside the
// switch's namespace.
func (r *rig) daemon(name string, cmd *exec.Cmd) error {
	log, err := os.CreateTemp(r.dir, "log")
	if err != nil {
		return err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	ended := make(chan struct{})
	r.onClose(func() { <-ended })
	go func() {
		defer close(ended)
		_ = cmd.Wait() // any end is a failure, and ProcessState tells which
		text, _ := os.ReadFile(log.Name())
		const tail = 1000
		r.fail(fmt.Errorf("%s ended (%v):\n%s", name, cmd.ProcessState, bytes.TrimSpace(text[max(0, len(text)-tail):])))
	}()
	return nil
}
