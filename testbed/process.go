package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Place is the inside of a node: its network, files and environment.
type Place struct {
	spaces           namespaces
	stateDir, binDir string
}

// StateDir is the node's own directory, and $WEIR_STATE_DIR inside it.
func (p *Place) StateDir() string { return p.stateDir }

// Enter runs work in the node's network namespace. Sockets that it opens stay
// there; goroutines that it starts do not.
func (p *Place) Enter(work func() error) error { return namespaces{p.spaces.net()}.within(work) }

// Launch starts a command inside the node. The caller waits for it.
func (p *Place) Launch(command *exec.Cmd) error {
	if command.Args[0] == "weir" {
		command.Path, command.Err = filepath.Join(p.binDir, "weir"), nil
	}
	if command.Dir == "" {
		command.Dir, _ = os.Getwd() // else the root, where joining a mount namespace leads
	}
	command.Env = append(command.Environ(), "WEIR_STATE_DIR="+p.stateDir, "PATH="+p.binDir+":"+os.Getenv("PATH"))
	return p.spaces.within(command.Start)
}

// launch starts a command in a process group of its own, out of reach of the
// terminal's signals.
func (n *Node) launch(command *exec.Cmd) error {
	command.Dir = cmp.Or(n.lab.file.dir, n.stateDir)
	command.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return n.Launch(command)
}

// Output runs a command inside the node and returns its standard output. An
// error wraps the *exec.ExitError and quotes the standard error.
func (n *Node) Output(ctx context.Context, name string, args ...string) (string, error) {
	var stdout, stderr strings.Builder
	command := exec.CommandContext(ctx, name, args...)
	command.Stdout, command.Stderr = &stdout, &stderr
	command.WaitDelay = 5 * time.Second // for a daemon that keeps the pipes open
	command.Cancel = func() error { return unix.Kill(-command.Process.Pid, unix.SIGKILL) }
	if err := n.launch(command); err != nil {
		return "", err
	}
	err := command.Wait()
	if errors.Is(err, exec.ErrWaitDelay) {
		err = nil
	}
	if err != nil && stderr.Len() > 0 {
		err = fmt.Errorf("%w: %s", err, lastLines(stderr.String()))
	}
	return stdout.String(), err
}

// process is a switch, the controller, or one of a host's run commands.
type process struct {
	pid   int
	ended chan struct{}
	err   error // set before ended closes
}

func (p *process) running() bool {
	select {
	case <-p.ended:
		return false
	default:
		return true
	}
}

func (n *Node) logPath() string { return filepath.Join(n.stateDir, "log") }

// Log is what the node's switch or run commands have printed, over all starts.
func (n *Node) Log() string {
	text, _ := os.ReadFile(n.logPath())
	return string(text)
}

// commands are what Start runs.
func (n *Node) commands() (commands [][]string, err error) {
	if n.host != nil {
		for _, line := range n.host.Run {
			commands = append(commands, []string{"sh", "-c", line})
		}
	}
	if n.lab.file.isController(n.name) {
		return [][]string{n.lab.controllerCommand(n.name)}, nil
	}
	if n.lab.file.isEtcd(n.name) {
		return [][]string{n.lab.etcdCommand(n)}, nil
	}
	spec, isSwitch := n.lab.file.Switches[n.name]
	if !isSwitch {
		return commands, nil
	}
	args := slices.Concat([]string{"weir", "switch"}, n.lab.joinFlags(n.name), split(spec.Flags))
	if spec.Config != "" {
		// Written once, so that changes outlast a restart.
		path := filepath.Join(n.stateDir, "switch.yaml")
		if _, err = os.Stat(path); err != nil {
			err = os.WriteFile(path, []byte(spec.Config), 0o600)
		}
		args = append(args, "-c", path)
	}
	return [][]string{append(args, n.devices...)}, err
}

func split(flags []string) []string { return strings.Fields(strings.Join(flags, " ")) }

// title names a switch or the controller in an error.
func (n *Node) title() string {
	if _, isSwitch := n.lab.file.Switches[n.name]; isSwitch {
		return "switch " + n.name
	}
	if n.name == controllerName {
		return "the controller"
	}
	return n.name
}

// Start runs a host's DHCP client and then its commands, or a switch or the
// controller, whose readiness it waits for.
func (n *Node) Start(ctx context.Context) error {
	if n.host != nil && n.host.DHCP != dhcpOff {
		if err := n.startDHCP(ctx); err != nil {
			return err
		}
	}
	started, err := n.spawn()
	if err != nil || n.host != nil || len(started) == 0 {
		return err
	}
	p := started[0]
	network, address := "unix", filepath.Join(n.stateDir, "admin.sock")
	if n.lab.file.isEtcd(n.name) {
		network, address = "tcp", n.endpoint(etcdPort)
	}
	err = n.lab.retry(ctx, func(ctx context.Context) error {
		conn, err := n.dial(ctx, network, address)
		if err == nil {
			return conn.Close()
		}
		if p.running() {
			return err
		}
		return nil
	})
	if !p.running() {
		err = cmp.Or(p.err, errors.New("it ended"))
	}
	if err != nil {
		return fmt.Errorf("%s did not start: %w\n%s", n.title(), err, lastLines(n.Log()))
	}
	return nil
}

func (n *Node) spawn() ([]*process, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if slices.ContainsFunc(n.processes, (*process).running) {
		return nil, fmt.Errorf("%s is running already", n.name)
	}
	commands, err := n.commands()
	if err != nil {
		return nil, err
	}
	log, err := os.OpenFile(n.logPath(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	n.processes = nil
	for _, args := range commands {
		command := exec.Command(args[0], args[1:]...)
		command.Stdout, command.Stderr = log, log
		if err := n.launch(command); err != nil {
			return nil, fmt.Errorf("starting %s: %w", n.name, err)
		}
		p := &process{pid: command.Process.Pid, ended: make(chan struct{})}
		n.processes = append(n.processes, p)
		go func() {
			p.err = command.Wait()
			close(p.ended)
		}()
	}
	return n.processes, nil
}

func (n *Node) started() []*process {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.processes
}

// PID is the node's first running process as seen from outside the lab, or 0.
func (n *Node) PID() int {
	for _, p := range n.started() {
		if p.running() {
			return p.pid
		}
	}
	return 0
}

// Signal signals what Start ran, and its children.
func (n *Node) Signal(signal syscall.Signal) {
	for _, p := range n.started() {
		if p.running() {
			_ = unix.Kill(-p.pid, signal) // fails only if it has just ended
		}
	}
}

// reload waits for the controller's verdict on its files. A switch only gets the signal.
func (n *Node) reload(ctx context.Context) (err error) {
	switch {
	case n.PID() == 0:
		err = fmt.Errorf("%s is not running", n.title())
	case n.lab.file.isController(n.name):
		_, err = n.Output(ctx, "weir", "reload")
	default:
		n.Signal(unix.SIGHUP)
	}
	return err
}

// kill sends SIGKILL and waits. The node's interfaces and built-in services stay.
func (n *Node) kill() {
	n.stopDHCP()
	n.Signal(unix.SIGKILL)
	for _, p := range n.started() {
		<-p.ended
	}
}

// Stop sends SIGTERM and waits. It fails unless a switch exits with status 0.
func (n *Node) Stop() error {
	n.stopDHCP()
	n.Signal(unix.SIGTERM)
	for _, p := range n.started() {
		select {
		case <-p.ended:
		case <-time.After(n.lab.options.Patience):
			n.kill()
			return fmt.Errorf("%s ignored SIGTERM for %v, and was killed", n.name, n.lab.options.Patience)
		}
		if p.err != nil && n.host == nil && !n.lab.file.isEtcd(n.name) { // etcd ends by the signal
			return fmt.Errorf("%s: %w\n%s", n.name, p.err, lastLines(n.Log()))
		}
	}
	return nil
}

func (n *Node) crashed() error {
	for _, p := range n.started() {
		if n.host != nil || p.running() {
			continue
		}
		if exit, ok := errors.AsType[*exec.ExitError](p.err); ok && exit.Exited() {
			return fmt.Errorf("%s ended: %w\n%s", n.title(), p.err, lastLines(n.Log()))
		}
	}
	return nil
}
