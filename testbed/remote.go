package testbed

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A named lab takes requests from other processes on a socket in its directory:
// one JSON message each way, with namespaces as attached descriptors.
const (
	remoteVersion = 1
	remoteSocket  = ".sock"
	maxMessage    = 1 << 16
)

type request struct {
	Version int    `json:"version"`
	Enter   string `json:"enter,omitempty"`
	Do      string `json:"do,omitempty"`
	Down    bool   `json:"down,omitempty"`
}

type reply struct {
	Error    string `json:"error,omitempty"`
	StateDir string `json:"state_dir,omitempty"`
	BinDir   string `json:"bin_dir,omitempty"`
}

// Serve calls ready and then answers a Remote, until it says Down or ctx ends.
// It closes the lab.
func (l *Lab) Serve(ctx context.Context, ready func()) error {
	defer l.Close()
	listener, err := net.ListenUnix("unixpacket", &net.UnixAddr{Name: l.path(remoteSocket)})
	if err != nil {
		return err
	}
	listener.SetUnlinkOnClose(false)
	var answering sync.WaitGroup
	defer answering.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	context.AfterFunc(ctx, func() { listener.Close() })
	ready()
	for {
		conn, err := listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return nil
		} else if err != nil {
			return err
		}
		answering.Go(func() { l.answer(ctx, conn, stop) })
	}
}

func (l *Lab) answer(ctx context.Context, conn *net.UnixConn, stop func()) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.CloseRead() })()
	var (
		r      request
		answer reply
		rights []byte
	)
	buffer := make([]byte, maxMessage)
	n, err := conn.Read(buffer)
	switch err = cmp.Or(err, json.Unmarshal(buffer[:n], &r)); {
	case err != nil:
	case r.Down:
		stop()
	case r.Version != remoteVersion:
		err = errors.New("another version of weir started this lab; take it down and bring it up again")
	case r.Do != "":
		err = l.Do(ctx, r.Do)
	default:
		if err = l.file.known(r.Enter); err == nil {
			node := l.nodes[r.Enter]
			var fds []int
			for _, file := range node.spaces {
				fds = append(fds, int(file.Fd()))
			}
			answer.StateDir, answer.BinDir, rights = node.stateDir, node.binDir, unix.UnixRights(fds...)
		}
	}
	if err != nil {
		answer.Error = err.Error()
	}
	text, _ := json.Marshal(answer)
	_, _, _ = conn.WriteMsgUnix(text, rights, nil) // the client may have left
}

// Remote is the name of a lab that another process serves.
type Remote string

// ErrNotUp means that no lab of that name is running.
var ErrNotUp = errors.New("no lab is up")

func (name Remote) call(ctx context.Context, r request) (answer reply, files namespaces, err error) {
	dir, err := labPath(string(name))
	if err != nil {
		return answer, nil, err
	}
	conn, err := net.DialUnix("unixpacket", nil, &net.UnixAddr{Name: filepath.Join(dir, remoteSocket)})
	if errors.Is(err, fs.ErrPermission) {
		return answer, nil, errors.New("a lab belongs to root; run this with sudo")
	} else if err != nil {
		return answer, nil, fmt.Errorf("%w under the name %s\n  start one: weir lab up FILE", ErrNotUp, name)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	r.Version = remoteVersion
	if err := json.NewEncoder(conn).Encode(r); err != nil {
		return answer, nil, err
	}
	buffer, control := make([]byte, maxMessage), make([]byte, unix.CmsgSpace(4*len(namespaceKinds)))
	n, controlLen, _, _, err := conn.ReadMsgUnix(buffer, control)
	if err != nil {
		return answer, nil, fmt.Errorf("the lab did not answer: %w", cmp.Or(ctx.Err(), err))
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:controlLen]); len(messages) > 0 {
		fds, _ := unix.ParseUnixRights(&messages[0])
		for _, fd := range fds {
			files = append(files, os.NewFile(uintptr(fd), "namespace"))
		}
	}
	if err = json.Unmarshal(buffer[:n], &answer); err == nil && answer.Error != "" {
		err = errors.New(answer.Error)
	}
	return answer, files, err
}

// Do runs one line of the kind that a lab file's steps have.
func (name Remote) Do(ctx context.Context, line string) error {
	_, _, err := name.call(ctx, request{Do: line})
	return err
}

// Launch starts a command inside a node. The caller waits for it.
func (name Remote) Launch(ctx context.Context, node string, command *exec.Cmd) error {
	answer, spaces, err := name.call(ctx, request{Enter: node})
	defer spaces.close()
	if err != nil {
		return err
	}
	if len(spaces) != len(namespaceKinds) { // the command would run outside the lab
		return errors.New("the node's namespaces did not arrive; raise the limit on open files")
	}
	return (&Place{spaces, answer.StateDir, answer.BinDir}).Launch(command)
}

// Down ends the lab, and returns once it is gone.
func (name Remote) Down(ctx context.Context) error {
	path, err := labPath(string(name))
	if err != nil {
		return err
	}
	dir, openErr := os.Open(path)
	if openErr == nil {
		defer dir.Close()
	}
	if _, _, err := name.call(ctx, request{Down: true}); err != nil || openErr != nil {
		return cmp.Or(err, openErr)
	}
	for unix.Flock(int(dir.Fd()), unix.LOCK_SH|unix.LOCK_NB) != nil {
		if err := sleep(ctx, 5*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}
