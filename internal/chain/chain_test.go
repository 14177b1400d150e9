package chain

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/yamlfile"
)

const boxes = `middleboxes:
  fw: {at: [s1:4, s1:5], health: through}
  ids: {at: s1:6}
  nat: {at: [s1:7, s1:8], rewrites: dst, health: {check: tcp, address: 10.0.0.9, source: 10.0.0.250, port: 80}}
chains:
`

func parse(t *testing.T, chains string) (c Config) {
	t.Helper()
	if err := yamlfile.Decode("n.yaml", boxes+"  "+strings.ReplaceAll(chains, "; ", "\n  "), &c); err != nil {
		t.Fatal(err)
	}
	return c
}

func TestCheck(t *testing.T) {
	for chains, want := range map[string]string{
		"a: {from: s1:1, via: fw}; b: {from: s1:1, port: 80, via: [fw, ids]}":       "",
		"a: {port: 80, via: [ids, fw]}; b: {port: 443, via: ids}":                   "",
		"a: {dst: 10.0.0.1, via: nat}; b: {after: nat, dst: 10.1.0.0/16, via: ids}": "",
		"a: {via: fww}":           `n.yaml:6:6: chain "a" names "fww"`,
		"a: {port: 80}":           "needs via",
		"a: {via: [fw, ids, fw]}": "loop",
		"a: {after: fw, via: ids}; b: {after: ids, via: fw}":      "loop",
		"a: {dst: 10.0.0.1, via: [nat, fw]}":                      "hole",
		"a: {after: nat, via: fw}":                                "no chain leads there",
		"a: {port: 80-90, via: fw}; b: {port: 85-95, via: ids}":   "neither is narrower",
		"a: {from: s1:1, port: 80, via: [fw, ids]}; b: {via: fw}": "look alike",
		"a: {from: s1:1, via: [ids, fw]}":                         "look alike",
	} {
		if err := parse(t, chains).Check(); (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: %v, want %q", chains, err, want)
		}
	}
}

func TestStepsRefuseOnlyWhatIsUnsafe(t *testing.T) {
	for _, c := range []struct {
		from, to string
		safe     bool
	}{
		{"a: {port: 80, via: fw}", "a: {port: 80, via: [fw, ids]}", true},
		{"a: {port: 80, via: fw}", "a: {port: 80, via: [ids, fw]}", true},
		{"a: {port: 80, via: [ids, fw]}", "a: {port: 80, via: [fw, ids]}", false},
		{"a: {via: [fw, nat]}", "a: {via: fw}; b: {port: 80, via: ids}", false},
	} {
		to := parse(t, c.to)
		steps, err := Steps(parse(t, c.from), to, nil)
		if c.safe && len(steps) != 1 || !c.safe && !strings.Contains(fmt.Sprint(err), "no spare") {
			t.Errorf("%s to %s: %d steps, %v", c.from, c.to, len(steps), err)
		}
		to.Pause = true
		if _, err := Steps(parse(t, c.from), to, nil); err != nil {
			t.Error(err)
		}
	}
}

func TestRolloutWaitsForAnAbsentSwitchAcrossARestart(t *testing.T) {
	r := new(Rollout)
	r.Join("s1")
	r.Join("s2")
	r.Leave("s2")
	next := parse(t, `a: {from: [s1:1, vlan 7, "02:00:00:00:00:01"], proto: tcp, dst: 10.0.0.0/8, port: 80-81, via: fw}`)
	if err := errors.Join(r.Configure(parse(t, "")), r.Configure(next)); err != nil {
		t.Fatal(err)
	}
	var last Order
	run := func() {
		for i := range 10 {
			for _, s := range r.Tick(time.Duration(i) * time.Second) {
				r.Ack(s.To, s.Order.Serial)
				last = s.Order
			}
		}
	}
	r.SetDead("fw", true)
	if run(); last.Active.Version != 1 || len(last.Dead) != 1 || fmt.Sprint(r.Waiting()) != "[s2]" {
		t.Fatalf("%+v, waiting for %v", last, r.Waiting())
	}
	stored, _ := json.Marshal(r)
	if r = new(Rollout); json.Unmarshal(stored, r) != nil {
		t.Fatalf("cannot read %s", stored)
	}
	r.Join("s1")
	if run(); !r.Updating() {
		t.Fatal("the restart forgot s2")
	}
	r.Forget("s2")
	if run(); r.Updating() || !same(Config{Chains: last.Active.Chains, Boxes: last.Active.Boxes}, next) {
		t.Fatalf("%+v", last)
	}
}
