package store

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/stats"
)

// etcd takes 128 operations in a transaction, counted down through nested ones,
// and 1.5 MiB in a request.
const (
	nestedOps = 64
	pageSize  = 64 // records of a scan, which may be large

	callTimeout = 3 * time.Second
)

// Location is where a network's keys are in etcd, as etcd://HOST:PORT,.../PREFIX.
type Location struct {
	Endpoints []string
	Prefix    string
}

// ParseLocation reads a location. The port is 2379 and the prefix weir by default.
func ParseLocation(text string) (l Location, err error) {
	rest, ok := strings.CutPrefix(text, "etcd://")
	hosts, prefix, _ := strings.Cut(rest, "/")
	l.Prefix = "/" + cmp.Or(strings.Trim(prefix, "/"), "weir") + "/"
	for endpoint := range strings.SplitSeq(hosts, ",") {
		endpoint = strings.TrimSpace(endpoint)
		if _, _, err := net.SplitHostPort(endpoint); err != nil {
			endpoint += ":2379"
		}
		host, _, err := net.SplitHostPort(endpoint)
		ok = ok && err == nil && host != "" && !strings.Contains(endpoint, "@")
		l.Endpoints = append(l.Endpoints, endpoint)
	}
	if !ok {
		return l, errors.New("write the store as etcd://HOST:PORT,HOST:PORT/PREFIX, or leave it out for the embedded one")
	}
	return l, nil
}

// Local reports whether every endpoint is on loopback, where TLS is not required.
func (l Location) Local() bool {
	return !slices.ContainsFunc(l.Endpoints, func(endpoint string) bool {
		host, _, _ := net.SplitHostPort(endpoint)
		return host != "localhost" && !net.ParseIP(host).IsLoopback()
	})
}

// etcd is the shared backend. It has a client for each member and stays with one
// until that fails: a client that took turns would keep trying a member that is
// cut off from the others.
type etcd struct {
	prefix  string
	clients []*clientv3.Client
	ctx     context.Context
	stop    context.CancelFunc
	member  atomic.Pointer[member]
	// generation advances whenever the next answer may come from another history than
	// the last: with each connection that opens or closes, and each change of member.
	generation atomic.Uint64
}

// doubt makes what has been read so far count as unverified.
func (e *etcd) doubt() { e.generation.Add(1) }

// connections is a stats.Handler that calls itself when a connection opens or closes.
type connections func()

func (changed connections) HandleConn(context.Context, stats.ConnStats)               { changed() }
func (connections) HandleRPC(context.Context, stats.RPCStats)                         {}
func (connections) TagConn(ctx context.Context, _ *stats.ConnTagInfo) context.Context { return ctx }
func (connections) TagRPC(ctx context.Context, _ *stats.RPCTagInfo) context.Context   { return ctx }

// member is the client in use. Its context ends when another takes its place.
type member struct {
	*clientv3.Client
	index  int
	ctx    context.Context
	cancel context.CancelFunc
}

func dial(l Location, config *tls.Config) (*etcd, error) {
	e := &etcd{prefix: l.Prefix}
	e.ctx, e.stop = context.WithCancel(context.Background())
	retry := backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.5, MaxDelay: time.Second}
	for _, endpoint := range l.Endpoints {
		client, err := clientv3.New(clientv3.Config{
			Endpoints: []string{endpoint}, TLS: config, Logger: zap.NewNop(), DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: callTimeout,
			DialOptions: []grpc.DialOption{
				grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: callTimeout}), grpc.WithNoProxy(),
				grpc.WithStatsHandler(connections(e.doubt)),
			},
		})
		if err != nil {
			return nil, errors.Join(err, e.close())
		}
		e.clients = append(e.clients, client)
	}
	e.member.Store(e.newMember(rand.IntN(len(e.clients))))
	return e, nil
}

func (e *etcd) newMember(index int) *member {
	m := &member{Client: e.clients[index], index: index}
	m.ctx, m.cancel = context.WithCancel(clientv3.WithRequireLeader(e.ctx))
	return m
}

// call runs a request on the member in use, and moves on from one that fails.
func (e *etcd) call(timeout time.Duration, request func(context.Context, *clientv3.Client) error) error {
	m := e.member.Load()
	ctx, cancel := context.WithTimeout(m.ctx, timeout)
	defer cancel()
	err := request(ctx, m.Client)
	if err == nil {
		return nil
	}
	next := e.newMember((m.index + 1) % len(e.clients))
	if e.member.CompareAndSwap(m, next) {
		e.doubt()
		m.cancel()
	} else {
		next.cancel()
	}
	return fmt.Errorf("cannot be reached at %s: %w", m.Endpoints()[0], err)
}

// insist is call for a request that may be repeated, on each member in turn.
func (e *etcd) insist(request func(context.Context, *clientv3.Client) error) (err error) {
	for range len(e.clients) + 1 {
		if err = e.call(callTimeout, request); err == nil {
			break
		}
	}
	return err
}

func (e *etcd) operations(changes []Change) (nested []clientv3.Op) {
	for some := range slices.Chunk(changes, nestedOps) {
		ops := make([]clientv3.Op, len(some))
		for i, c := range some {
			if ops[i] = clientv3.OpDelete(e.prefix + c.Key); c.Value != nil {
				ops[i] = clientv3.OpPut(e.prefix+c.Key, string(c.Value))
			}
		}
		nested = append(nested, clientv3.OpTxn(nil, ops, nil))
	}
	return nested
}

func (e *etcd) commit(changes []Change) error {
	return e.insist(func(ctx context.Context, c *clientv3.Client) error {
		_, err := c.Txn(ctx).Then(e.operations(changes)...).Commit()
		return err
	})
}

func (e *etcd) change(key, value []byte) Change {
	return Change{string(key[len(e.prefix):]), append([]byte{}, value...)}
}

func (e *etcd) scan(from, to string, reverse bool, yield func(Change) bool) error {
	order := []clientv3.OpOption{clientv3.WithLimit(pageSize)}
	if reverse {
		order = append(order, clientv3.WithSort(clientv3.SortByKey, clientv3.SortDescend))
	}
	for more := from < to; more; {
		var page *clientv3.GetResponse
		if err := e.insist(func(ctx context.Context, c *clientv3.Client) (err error) {
			page, err = c.Get(ctx, e.prefix+from, append(order, clientv3.WithRange(e.prefix+to))...)
			return err
		}); err != nil {
			return err
		}
		for _, kv := range page.Kvs {
			c := e.change(kv.Key, kv.Value)
			if !yield(c) {
				return nil
			}
			if reverse {
				to = c.Key
			} else {
				from = c.Key + "\x00"
			}
		}
		more = page.More
	}
	return nil
}

func (e *etcd) close() (err error) {
	e.stop()
	for _, c := range e.clients {
		if closing := c.Close(); !errors.Is(closing, context.Canceled) {
			err = errors.Join(err, closing)
		}
	}
	return err
}
