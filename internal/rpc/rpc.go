// Package rpc carries typed calls between the command line and a daemon, as
// JSON over HTTP on a Unix socket.
package rpc

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const maxRequest = 40 << 20 // room for the largest text file, escaped

// Route names a call and fixes its types.
type Route[In, Out any] string

// None is the input or output of a call that has none.
type None struct{}

// Server answers calls.
type Server struct {
	http.ServeMux
	server *http.Server
}

// Handle makes f answer a route.
func Handle[In, Out any](s *Server, route Route[In, Out], f func(In) (Out, error)) {
	HandleStream(s, route, func(_ context.Context, in In, w io.Writer) error {
		out, err := f(in)
		if err != nil {
			return err
		}
		return json.NewEncoder(w).Encode(out)
	})
}

// Stream is the output of a call that answers with bytes.
type Stream struct{}

const errorTrailer = "Weir-Error"

// HandleStream makes f answer a route with bytes, each write sent at once. An
// error that comes after the first write travels in a trailer.
func HandleStream[In, Out any](s *Server, route Route[In, Out], f func(context.Context, In, io.Writer) error) {
	s.HandleFunc("POST /v1/"+string(route), func(w http.ResponseWriter, r *http.Request) {
		var in In
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRequest))
		if err == nil && len(body) > 0 {
			err = json.Unmarshal(body, &in)
		}
		out := flusher{ResponseWriter: w}
		if err == nil {
			err = f(r.Context(), in, &out)
		}
		if err != nil && out.started {
			w.Header().Set(http.TrailerPrefix+errorTrailer, url.QueryEscape(err.Error()))
		} else if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
		}
	})
}

type flusher struct {
	http.ResponseWriter
	started bool
}

func (f *flusher) Write(b []byte) (int, error) {
	f.started = true
	n, err := f.ResponseWriter.Write(b)
	return n, cmp.Or(err, http.NewResponseController(f.ResponseWriter).Flush())
}

// Listen serves on a socket that only this user can open.
func (s *Server) Listen(path string) error {
	listener, err := ListenUnix(path)
	if err != nil {
		return err
	}
	s.server = &http.Server{Handler: s, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = s.server.Serve(listener) }() // ends with Close
	return nil
}

// Close stops the server and removes its socket.
func (s *Server) Close() error {
	if s.server == nil {
		return nil
	}
	return s.server.Close()
}

// ListenUnix listens on a socket of mode 0600, in place of a dead one.
func ListenUnix(path string) (net.Listener, error) {
	if len(path) >= len(unix.RawSockaddrUnix{}.Path) {
		return nil, fmt.Errorf("%s is too long for a Unix socket; choose a shorter path", path)
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if conn, err := net.Dial("unix", path); err == nil {
			conn.Close()
			return nil, fmt.Errorf("another process listens on %s", path)
		}
		_ = os.Remove(path) // if it stays, listening says so
	}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return cmp.Or(raw.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) }), err)
	}}
	return config.Listen(context.Background(), "unix", path)
}

// Socket is the path of a server's socket.
type Socket string

// ErrNotRunning says that nothing listens on a socket.
var ErrNotRunning = errors.New("nothing is running")

// Call makes a call.
func Call[In, Out any](ctx context.Context, s Socket, route Route[In, Out], in In) (out Out, err error) {
	var body bytes.Buffer
	if err := CallStream(ctx, s, route, in, &body); err != nil {
		return out, err
	}
	return out, json.Unmarshal(body.Bytes(), &out)
}

// CallStream makes a call and copies the answer to w as it comes.
func CallStream[In, Out any](ctx context.Context, s Socket, route Route[In, Out], in In, w io.Writer) error {
	body, err := json.Marshal(in)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://weir/v1/"+string(route), bytes.NewReader(body))
	if err != nil {
		return err
	}
	transport := http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", string(s))
	}}
	response, err := transport.RoundTrip(request)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s belongs to another user; try again with sudo", s)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
		return fmt.Errorf("%w in %s; start it, or give its --state-dir", ErrNotRunning, filepath.Dir(string(s)))
	case err != nil:
		return err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotFound {
		return fmt.Errorf("what runs in %s has no %s in its present mode", filepath.Dir(string(s)), route)
	}
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(response.Body)
		return errors.New(strings.TrimSpace(string(text)))
	}
	if _, err := io.Copy(w, response.Body); err != nil {
		return err
	}
	if text, _ := url.QueryUnescape(response.Trailer.Get(errorTrailer)); text != "" {
		return errors.New(text)
	}
	return nil
}
