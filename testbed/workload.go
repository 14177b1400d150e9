package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/weirswitch/weir/internal/rendezvous"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/manager"
)

// The workload of Ethane's Table I.
const (
	workloadRequests = 275
	workloadBytes    = 63_000_000
	workloadKills    = 4
	pageSize         = workloadBytes / workloadRequests
	byteTime         = 80 * time.Nanosecond // at 100 Mbit/s
)

// workload is the step that times downloads with and without kills.
type workload struct {
	port  uint16
	bound float64 // by which the kills may lengthen the run, in percent; 0 for any
}

var workloadText = regexp.MustCompile(`^http (\d+) through kills(?: within (\d+(?:\.\d+)?)%)?$`)

func parseWorkload(text string) (*workload, error) {
	if m := workloadText.FindStringSubmatch(text); m != nil {
		port, err := strconv.ParseUint(m[1], 10, 16)
		bound, _ := strconv.ParseFloat(m[2], 64)
		if err == nil && port != 0 && (m[2] == "" || bound > 0) {
			return &workload{uint16(port), bound}, nil
		}
	}
	return nil, errors.New(`write this step as "A downloads from B http 80 through kills", and if you like add "within 5%"`)
}

// run returns the times in words.
func (w *workload) run(ctx context.Context, client, server *Node) (string, error) {
	l := client.lab
	if err := l.retry(ctx, l.topologyMatches); err != nil {
		return "", err
	}
	address, err := server.Address(false)
	if err != nil {
		return "", err
	}
	var listener net.Listener
	err = server.Enter(func() (err error) {
		listener, err = net.ListenTCP("tcp", &net.TCPAddr{Port: int(w.port)})
		return err
	})
	if err != nil {
		return "", fmt.Errorf("this step brings its own server, and needs a free port: %w", err)
	}
	web := &http.Server{ReadTimeout: time.Minute, Handler: pacedPage(make([]byte, pageSize))}
	go func() { _ = web.Serve(listener) }() // ends when it is closed
	defer web.Close()

	url := "http://" + netip.AddrPortFrom(address, w.port).String()
	if _, err := get(ctx, client.httpClient(nil), url); err != nil { // so that neither run pays for ARP
		return "", err
	}
	calm, _, err := download(ctx, client, url, 0)
	if err != nil {
		return "", fmt.Errorf("without kills: %w", err)
	}
	rough, killed, err := download(ctx, client, url, workloadKills)
	if err != nil {
		return "", fmt.Errorf("with kills: %w", err)
	}
	ratio := rough.Seconds() / calm.Seconds()
	note := fmt.Sprintf("%d requests, %d MB, paced at 100 Mbit/s: %.3fs without kills, %.3fs with %d (%s); ratio %.3f",
		workloadRequests, workloadBytes/1_000_000, calm.Seconds(), rough.Seconds(), len(killed), strings.Join(killed, ", "), ratio)
	if w.bound > 0 && ratio > 1+w.bound/100 {
		return "", fmt.Errorf("the kills cost more than %v%%\n%s", w.bound, note)
	}
	return note, nil
}

// pacedPage sends each piece when a 100 Mbit/s cable would have delivered it.
func pacedPage(page []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(len(page)))
		due := time.Now()
		for piece := range slices.Chunk(page, 32<<10) {
			due = due.Add(time.Duration(len(piece)) * byteTime)
			if sleep(r.Context(), time.Until(due)) != nil {
				return
			}
			if _, err := w.Write(piece); err != nil {
				return
			}
		}
	}
}

// get returns the size of a page.
func get(ctx context.Context, client *http.Client, url string) (int64, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return 0, err
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return 0, fmt.Errorf("%s gave status %d", url, response.StatusCode)
	}
	return io.Copy(io.Discard, response.Body)
}

// download times the requests. The kills are evenly spaced, and each comes at
// another point of its request, the first as the connection opens.
func download(ctx context.Context, client *Node, url string, kills int) (took time.Duration, killed []string, err error) {
	var (
		killer  sync.WaitGroup
		killErr error
	)
	web, start := client.httpClient(nil), time.Now()
	for i := 0; i < workloadRequests && err == nil; i++ {
		if n := len(killed); n < kills && i == (n+1)*workloadRequests/(kills+1) {
			killer.Wait()
			var victim *Node
			if victim, err = client.lab.Serving(ctx, client.name); cmp.Or(killErr, err) != nil {
				break
			}
			killed = append(killed, victim.name)
			killer.Go(func() {
				time.Sleep(pageSize * byteTime * time.Duration(n) / time.Duration(kills))
				victim.kill()
				killErr = victim.Start(ctx)
			})
		}
		if size, failure := get(ctx, web, url); failure != nil || size != pageSize {
			err = fmt.Errorf("request %d: %w", i+1, cmp.Or(failure, fmt.Errorf("%d bytes came of %d", size, pageSize)))
		}
	}
	took = time.Since(start)
	killer.Wait()
	return took, killed, cmp.Or(killErr, err)
}

// edge names the enrolled switch that a host's first link leads to, if it does.
func (f *File) edge(host string) string {
	for _, k := range f.Links {
		if i := slices.Index(k.Ends, host); i >= 0 {
			if peer := k.Ends[1-i]; f.joins(peer) {
				return peer
			}
			break
		}
	}
	return ""
}

// Serving returns the controller that a host's switch gives its misses to now.
// The host must be cabled to an enrolled switch.
func (l *Lab) Serving(ctx context.Context, host string) (serving *Node, err error) {
	controllers, source := l.named(l.file.controllers()), l.nodes[host].host.MAC.Uint64()
	err = l.retry(ctx, func(ctx context.Context) error {
		all, err := rpc.Call(ctx, statedir.Socket(l.path(l.file.edge(host))), manager.ShowTree, rpc.None{})
		var top uint64
		for _, b := range all.Trees {
			// As the switch ranks them: the warm by hash, and then the others by age.
			rank := rendezvous.Score(source, uint64(b.Replica))>>1 | 1<<63
			if b.Warming {
				rank = uint64(b.AgeMS)
			}
			if b.Connected && !b.Suspect && int(b.Replica) < len(controllers) && rank >= top {
				serving, top = controllers[b.Replica], rank
			}
		}
		if serving == nil {
			return cmp.Or(err, fmt.Errorf("the switch of %s has no controller", host))
		}
		return nil
	})
	return serving, err
}
