// Package metrics serves a daemon's figures to Prometheus.
package metrics

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Sink takes the figures of one scrape. Labels come as name, value pairs.
type Sink struct{ out chan<- prometheus.Metric }

// Counter reports a figure that only grows.
func (s Sink) Counter(name, help string, value uint64, labels ...string) {
	s.put(prometheus.CounterValue, name, help, float64(value), labels)
}

// Gauge reports a figure that goes up and down.
func (s Sink) Gauge(name, help string, value int, labels ...string) {
	s.put(prometheus.GaugeValue, name, help, float64(value), labels)
}

// Seconds reports a length of time.
func (s Sink) Seconds(name, help string, value time.Duration, labels ...string) {
	s.put(prometheus.GaugeValue, name, help, value.Seconds(), labels)
}

// Flag reports 1 or 0.
func (s Sink) Flag(name, help string, on bool, labels ...string) {
	value := 0
	if on {
		value = 1
	}
	s.Gauge(name, help, value, labels...)
}

func (s Sink) put(kind prometheus.ValueType, name, help string, value float64, labels []string) {
	named := prometheus.Labels{}
	for pair := range slices.Chunk(labels, 2) {
		named[pair[0]] = strings.ToValidUTF8(pair[1], "?")
	}
	s.out <- prometheus.MustNewConstMetric(prometheus.NewDesc("weir_"+name, help, nil, named), kind, value)
}

type collector func(Sink)

func (collector) Describe(chan<- *prometheus.Desc)       {}
func (c collector) Collect(out chan<- prometheus.Metric) { c(Sink{out}) }

// Listen opens a management address. A bare port, or one after a colon, means
// loopback.
func Listen(address string) (net.Listener, error) {
	if !strings.Contains(address, ":") {
		address = ":" + address
	}
	if strings.HasPrefix(address, ":") {
		address = "127.0.0.1" + address
	}
	return net.Listen("tcp", address)
}

// Serve answers /metrics from collect, /healthz always, and /readyz with the
// error of ready.
func Serve(listener net.Listener, collect func(Sink), ready func() error) io.Closer {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(collect), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	for path, check := range map[string]func() error{"GET /healthz": func() error { return nil }, "GET /readyz": ready} {
		mux.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
			if err := check(); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
			fmt.Fprintln(w, "ok")
		})
	}
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute}
	go func() { _ = server.Serve(listener) }() // ends with Close
	return server
}
