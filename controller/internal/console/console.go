// Package console serves the web console, and the JSON API behind it. It checks
// a request's origin and token, and hands it to the admin socket's handlers.
package console

import (
	"crypto/tls"
	"embed"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/net/netutil"

	"github.com/weirswitch/weir/controller/api"
)

// Limits, all chosen.
const (
	maxConnections = 256
	maxCalls       = 16       // at once; others wait
	maxQuery       = 64 << 10 // bytes in a reader's request
	maxEdit        = 40 << 20 // in an admin's: the largest policy, escaped
	maxHeader      = 16 << 10
	timeout        = time.Minute // for a request, and for its answer
)

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; font-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'"

//go:embed web
var web embed.FS

// Console is an http.Handler.
type Console struct {
	// Refused counts the requests that came from another site, or without the right.
	Refused atomic.Uint64

	tokens  *Tokens
	backend http.Handler
	log     *zap.Logger
	calls   chan struct{}
}

// New makes a console. The backend answers as an rpc.Server does.
func New(tokens *Tokens, backend http.Handler, log *zap.Logger) *Console {
	return &Console{tokens: tokens, backend: backend, log: log, calls: make(chan struct{}, maxCalls)}
}

// Serve answers on a listener, with TLS if there is a certificate.
func (c *Console) Serve(listener net.Listener, certificate *tls.Certificate) io.Closer {
	if listener = netutil.LimitListener(listener, maxConnections); certificate != nil {
		listener = tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{*certificate}, MinVersion: tls.VersionTLS13})
	}
	server := &http.Server{
		Handler: c, MaxHeaderBytes: maxHeader, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError), // strangers must not fill the log
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: timeout, WriteTimeout: timeout, IdleTimeout: timeout / 2,
	}
	go func() { _ = server.Serve(listener) }() // ends with Close
	return server
}

func (c *Console) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Security-Policy", contentPolicy)
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Referrer-Policy", "same-origin")
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
	if name, ok := strings.CutPrefix(r.URL.Path, "/v1/"); ok {
		h.Set("Content-Type", "application/json")
		c.call(w, r, name)
	} else if r.Method == http.MethodGet || r.Method == http.MethodHead {
		http.ServeFileFS(w, r, web, path.Join("web", path.Clean("/"+r.URL.Path)))
	} else {
		h.Set("Allow", "GET, HEAD")
		http.Error(w, "the API is under /v1/", http.StatusMethodNotAllowed)
	}
}

// failure is the body of every answer but 200.
type failure struct {
	Error string `json:"error"`
}

func reply(w http.ResponseWriter, status int, body any) {
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the client may have left
}

// crossSite believes a browser's own word first, which a proxy in between leaves true.
func crossSite(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	origin := r.Header.Get("Origin")
	return origin != "" && origin != "http://"+r.Host && origin != "https://"+r.Host
}

func (c *Console) call(w http.ResponseWriter, r *http.Request, name string) {
	refuse := func(status int, why string) {
		c.Refused.Add(1)
		reply(w, status, failure{why})
	}
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	token, known := c.tokens.find(secret, time.Now())
	i := slices.IndexFunc(routes, func(r route) bool { return r.name == name })
	switch {
	case crossSite(r):
		refuse(http.StatusForbidden, "requests from other sites are refused")
	case !known || !strings.EqualFold(scheme, "Bearer"):
		w.Header().Set("WWW-Authenticate", "Bearer")
		refuse(http.StatusUnauthorized, "the token is missing, expired or revoked; make one with: weir token create NAME")
	case i < 0:
		reply(w, http.StatusNotFound, failure{"there is no such call; see /v1/openapi.json"})
	case r.Method != routes[i].method():
		w.Header().Set("Allow", routes[i].method())
		reply(w, http.StatusMethodNotAllowed, failure{"this call is a " + routes[i].method()})
	case routes[i].admin && !token.Admin:
		refuse(http.StatusForbidden, "this token only reads; make another with: weir token create NAME --admin")
	case name == string(api.WhoAmI):
		reply(w, http.StatusOK, token)
	case name == string(describe):
		reply(w, http.StatusOK, openAPI())
	default:
		if status := c.forward(w, r, routes[i]); name == string(api.SavePolicy) && status == http.StatusOK {
			c.log.Info("the policy was saved from the console", zap.String("token", token.Name), zap.String("from", r.RemoteAddr))
		}
	}
}

func (c *Console) forward(w http.ResponseWriter, r *http.Request, to route) (status int) {
	limit := int64(maxQuery)
	if to.admin {
		limit = maxEdit
	}
	if r.ContentLength > limit {
		reply(w, http.StatusRequestEntityTooLarge, failure{fmt.Sprintf("this call takes at most %d bytes", limit)})
		return http.StatusRequestEntityTooLarge
	}
	select {
	case c.calls <- struct{}{}:
		defer func() { <-c.calls }()
	case <-time.After(timeout / 2):
		reply(w, http.StatusServiceUnavailable, failure{"the controller is busy; try again"})
		return http.StatusServiceUnavailable
	}
	inner := r.Clone(r.Context())
	inner.Method, inner.URL, inner.Body = http.MethodPost, &url.URL{Path: "/v1/" + to.name}, http.MaxBytesReader(w, r.Body, limit)
	out := relay{to: w, header: http.Header{}, status: http.StatusOK}
	if c.backend.ServeHTTP(&out, inner); out.status == http.StatusNotFound {
		reply(w, out.status, failure{"the controller has no " + to.name + " in its present mode"})
	} else if out.status != http.StatusOK {
		reply(w, out.status, failure{strings.TrimSpace(out.complaint.String())})
	}
	return out.status
}

// relay passes on the backend's answer, but keeps the text of an error.
type relay struct {
	to        io.Writer
	header    http.Header
	status    int
	complaint strings.Builder
}

func (r *relay) Header() http.Header    { return r.header }
func (r *relay) WriteHeader(status int) { r.status = status }
func (*relay) Flush()                   {}

func (r *relay) Write(b []byte) (int, error) {
	if r.status != http.StatusOK {
		return r.complaint.Write(b)
	}
	return r.to.Write(b)
}
