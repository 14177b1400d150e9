package metrics

import (
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestABarePortIsOnLoopback(t *testing.T) {
	for _, address := range []string{"0", ":0"} {
		l, err := Listen(address)
		if err != nil {
			t.Fatal(err)
		}
		if l.Close(); !l.Addr().(*net.TCPAddr).IP.IsLoopback() {
			t.Errorf("%s listens on %v", address, l.Addr())
		}
	}
}

func TestScrapesAreBoundedAndReadinessIsReported(t *testing.T) {
	l, err := Listen("0")
	if err != nil {
		t.Fatal(err)
	}
	entered, proceed := make(chan bool), make(chan bool)
	s := Serve(l, func(m Sink) { entered <- true; <-proceed; m.Gauge("g", "A figure.", 1, "name", "\xff") }, func() error { return errors.New("starting") }).(*http.Server)
	defer s.Close()
	get := func(path string) int {
		w := httptest.NewRecorder()
		s.Handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		return w.Code
	}
	if get("/healthz") != http.StatusOK || get("/readyz") != http.StatusServiceUnavailable {
		t.Error("a daemon that is starting is healthy, and not ready")
	}
	if s.ReadHeaderTimeout <= 0 || s.IdleTimeout <= 0 {
		t.Error("a silent connection is kept for ever")
	}
	codes := make(chan int, 5)
	for i := range 5 {
		go func() { codes <- get("/metrics") }()
		select {
		case <-entered:
			if i == 4 {
				t.Fatal("a fifth scrape runs at once")
			}
		case code := <-codes:
			if i < 4 {
				t.Fatalf("scrape %d gives %d", i, code)
			}
		}
	}
	close(proceed)
	for range 4 {
		if code := <-codes; code != http.StatusOK {
			t.Errorf("a label that is not UTF-8 gives %d", code)
		}
	}
}
