// Package portal is the web page at which users log in. A login belongs to the
// address that it came from, which the network has checked, so there are no cookies.
package portal

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"hash/maphash"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/users"
)

// Limits, all chosen.
const (
	maxRequest = 16 << 10 // bytes of headers, and of a form
	maxNext    = 2048
	maxLogins  = 64 // being checked at once
)

// Site is what the portal is called and how it proves it.
type Site struct {
	Name        string
	IP          netip.Addr
	Certificate *tls.Certificate
}

// Config connects the portal to the controller. Its functions are called concurrently.
type Config struct {
	Site func() Site
	// Authenticate returns users.ErrRefused for a wrong name or password.
	Authenticate func(ctx context.Context, name, password string) (binding.User, error)
	Login        func(ip netip.Addr, user binding.User) error
	Logout       func(ip netip.Addr) error
	Users        func(ip netip.Addr) []string
	Log          *zap.Logger
}

type portal struct {
	Config
	plain, secure *http.Server
	started       time.Time
	guesses       guesses
	logins        chan struct{}
}

// Serve serves the portal until the result is closed, which closes the listeners.
// It brings its own TLS to secure. The listeners must limit connections.
func Serve(plain, secure net.Listener, config Config) io.Closer {
	p := &portal{Config: config, started: time.Now(), logins: make(chan struct{}, maxLogins)}
	p.Log, p.guesses.seed = cmp.Or(p.Log, zap.NewNop()), maphash.MakeSeed()
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) { p.show(w, r, http.StatusOK, "") })
	mux.HandleFunc("GET /", p.redirect)
	mux.HandleFunc("POST /login", p.login)
	mux.HandleFunc("POST /logout", p.logout)
	p.plain = p.start(plain, http.HandlerFunc(p.redirect))
	p.secure = p.start(tls.NewListener(secure, &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return p.Site().Certificate, nil },
	}), http.NewCrossOriginProtection().Handler(p.onlyOurName(mux)))
	return p
}

func (p *portal) Close() error { return errors.Join(p.plain.Close(), p.secure.Close()) }

func (p *portal) start(l net.Listener, handler http.Handler) *http.Server {
	quiet, _ := zap.NewStdLogAt(p.Log, zap.DebugLevel) // fails only for an unknown level
	s := &http.Server{
		Handler: http.MaxBytesHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			h := w.Header()
			h.Set("Content-Security-Policy", contentPolicy)
			h.Set("Cache-Control", "no-store")
			h.Set("X-Content-Type-Options", "nosniff")
			h.Set("Referrer-Policy", "same-origin")
			handler.ServeHTTP(w, r)
		}), maxRequest),
		ReadTimeout: 15 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 15 * time.Second, MaxHeaderBytes: maxRequest, ErrorLog: quiet,
	}
	go func() {
		if err := s.Serve(l); !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, net.ErrClosed) {
			p.Log.Error("the portal stopped", zap.Error(err))
		}
	}()
	return s
}

func (p *portal) ours(r *http.Request) bool {
	site, host := p.Site(), strings.TrimSuffix((&url.URL{Host: r.Host}).Hostname(), ".")
	return strings.EqualFold(host, site.Name) || host == site.IP.String()
}

// onlyOurName keeps a site that points its own name at the portal from sharing its origin.
func (p *portal) onlyOurName(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if p.ours(r) {
			next.ServeHTTP(w, r)
		} else {
			p.redirect(w, r)
		}
	})
}

func (p *portal) redirect(w http.ResponseWriter, r *http.Request) {
	next := ""
	if r.TLS == nil && !p.ours(r) {
		next = "http://" + r.Host + r.URL.RequestURI()
	}
	// A connection kept open would bring the browser back here after the login.
	w.Header().Set("Connection", "close")
	http.Redirect(w, r, "https://"+p.Site().Name+home(next), http.StatusFound)
}

func home(next string) string {
	if next = link(next); next == "" {
		return "/"
	}
	return "/?next=" + url.QueryEscape(next)
}

// link gives a web address that is fit to offer, or nothing.
func link(text string) string {
	u, err := url.Parse(text)
	if err != nil || len(text) > maxNext || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil {
		return ""
	}
	return u.String()
}

func peer(r *http.Request) netip.Addr {
	from, _ := netip.ParseAddrPort(r.RemoteAddr)
	return from.Addr().Unmap()
}

func (p *portal) show(w http.ResponseWriter, r *http.Request, status int, problem string) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v := view{IP: peer(r), Users: p.Users(peer(r)), Name: r.PostForm.Get("user"), Next: link(r.FormValue("next")), Problem: problem}
	w.WriteHeader(status)
	if err := page.Execute(w, v); err != nil {
		p.Log.Debug("the portal's page was not sent", zap.Error(err))
	}
}

func (p *portal) login(w http.ResponseWriter, r *http.Request) {
	if r.ParseForm() != nil {
		p.show(w, r, http.StatusBadRequest, "The form could not be read. Try again.")
		return
	}
	select {
	case p.logins <- struct{}{}:
	default:
		p.show(w, r, http.StatusServiceUnavailable, "Too many people are logging in. Try again in a moment.")
		return
	}
	status, problem := p.attempt(w, r)
	<-p.logins
	if problem != "" {
		p.show(w, r, status, problem)
		return
	}
	http.Redirect(w, r, home(r.PostForm.Get("next")), status)
}

func (p *portal) attempt(w http.ResponseWriter, r *http.Request) (status int, problem string) {
	ip, name := peer(r), strings.TrimSpace(r.PostForm.Get("user"))
	if wait := p.guesses.take(ip, name, time.Since(p.started)); wait > 0 {
		seconds := strconv.Itoa(int(wait.Seconds()) + 1)
		w.Header().Set("Retry-After", seconds)
		return http.StatusTooManyRequests, "Too many attempts. Try again in " + seconds + " seconds."
	}
	user, err := p.Authenticate(r.Context(), name, r.PostForm.Get("password"))
	if errors.Is(err, users.ErrRefused) {
		p.Log.Info("login refused", zap.Stringer("ip", ip)) // not the name, which may be a mistyped password
		return http.StatusForbidden, "Wrong name or password."
	}
	if err == nil {
		p.guesses.refund(ip, name)
		err = p.Login(ip, user)
	}
	if err != nil {
		p.Log.Warn("login failed", zap.Stringer("ip", ip), zap.Error(err))
		return http.StatusServiceUnavailable, "The login could not be completed. Try again, or ask the network's operator."
	}
	return http.StatusSeeOther, ""
}

func (p *portal) logout(w http.ResponseWriter, r *http.Request) {
	if err := p.Logout(peer(r)); err != nil {
		p.Log.Warn("logout failed", zap.Stringer("ip", peer(r)), zap.Error(err))
		p.show(w, r, http.StatusServiceUnavailable, "You could not be logged out. Try again.")
		return
	}
	http.Redirect(w, r, "/", http.StatusSeeOther)
}
