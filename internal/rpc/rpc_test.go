package rpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// socketPath is short enough for a socket.
func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "weir")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "sock")
}

func TestASocketIsPrivateAndReplacesOnlyADeadOne(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	path := socketPath(t)
	first, err := ListenUnix(path)
	if err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is %v, %v", info, err)
	}
	if _, err := ListenUnix(path); err == nil {
		t.Error("a live socket was taken over")
	}
	first.(*net.UnixListener).SetUnlinkOnClose(false)
	first.Close()
	second, err := ListenUnix(path)
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(second.Close(), os.WriteFile(path, nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	if _, err := ListenUnix(path); err == nil {
		t.Error("a file was replaced")
	}
	if _, err := ListenUnix(path + strings.Repeat("x", 108-len(path))); !strings.Contains(fmt.Sprint(err), "too long") {
		t.Error(err)
	}
}

func TestOnlyAWellFormedPostReachesAHandler(t *testing.T) {
	var s Server
	reached := false
	Handle(&s, Route[int, None]("n"), func(int) (None, error) { reached = true; return None{}, nil })
	for _, c := range []struct {
		method, body string
		ok           bool
	}{
		{http.MethodPost, "1", true}, {http.MethodGet, "1", false}, {http.MethodPost, `"one"`, false}, {http.MethodPost, "1" + strings.Repeat(" ", maxRequest), false},
	} {
		reached = false
		w := httptest.NewRecorder()
		if s.ServeHTTP(w, httptest.NewRequest(c.method, "/v1/n", strings.NewReader(c.body))); reached != c.ok || (w.Code == http.StatusOK) != c.ok {
			t.Errorf("%s %.9q: %d", c.method, c.body, w.Code)
		}
	}
}

func TestAFailedCallIsNeverTakenForASuccess(t *testing.T) {
	var s Server
	Handle(&s, Route[None, None]("early"), func(None) (None, error) { return None{}, errors.New("refused") })
	HandleStream(&s, Route[None, Stream]("late"), func(_ context.Context, _ None, w io.Writer) error {
		fmt.Fprint(w, "{}")
		return errors.New("cut short")
	})
	HandleStream(&s, Route[None, Stream]("dies"), func(_ context.Context, _ None, w io.Writer) error { fmt.Fprint(w, "{}"); panic(http.ErrAbortHandler) })
	path := socketPath(t)
	if err := s.Listen(path); err != nil || s.server.ReadHeaderTimeout <= 0 {
		t.Fatal("no server with a timeout:", err)
	}
	for route, want := range map[Route[None, None]]string{"early": "refused", "late": "cut short", "dies": "EOF", "absent": "has no absent"} {
		if _, err := Call(t.Context(), Socket(path), route, None{}); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s gives %v", route, err)
		}
	}
	s.Close()
	if _, err := Call(t.Context(), Socket(path), Route[None, None]("early"), None{}); !errors.Is(err, ErrNotRunning) {
		t.Errorf("a closed server gives %v", err)
	}
}
