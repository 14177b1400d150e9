package chain

import (
	"cmp"
	"encoding"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// file reads a configuration from the insides of its two maps. M1 and M2 stand for MAC addresses.
func file(t *testing.T, boxes, chains string) (c Config) {
	t.Helper()
	boxes = strings.NewReplacer("M1", "'02:00:00:00:00:01'", "M2", "'02:00:00:00:00:02'").Replace(boxes)
	if err := yamlfile.Decode("n.yaml", "{middleboxes: {"+boxes+"}, chains: {"+chains+"}}", &c); err != nil {
		t.Fatal(err)
	}
	return c
}

// wantError takes "" for no error.
func wantError(t *testing.T, what string, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
		t.Errorf("%s: got %v, want %q", what, err, want)
	}
}

func TestValuesAreReadOnlyWithinTheirRange(t *testing.T) {
	for _, c := range []struct {
		value     encoding.TextUnmarshaler
		good, bad string
	}{
		{new(Location), "vlan 1", "vlan 0"},
		{new(Location), "vlan 4094", "vlan 4095"},
		{new(Location), "02:00:00:00:00:01", "03:00:00:00:00:01"},
		{new(Location), "s1:1", "02:00:00"},
		{new(Ports), "1", "0"},
		{new(Ports), "80-80", "80-79"},
		{new(Ports), "1-65535", "1-65536"},
		{new(Ports), "65535", "65536-65535"},
		{new(Proto), "255", "256"},
		{new(Prefix), "10.0.0.0/32", "10.0.0.0/33"},
	} {
		if good, bad := c.value.UnmarshalText([]byte(c.good)), c.value.UnmarshalText([]byte(c.bad)); good != nil || bad == nil {
			t.Errorf("%q gave %v, and %q gave %v", c.good, good, c.bad, bad)
		}
	}
}

func TestBoxesThatCannotWorkAreRefused(t *testing.T) {
	for boxes, want := range map[string]string{
		"a: {at: []}":                                                           "one or two ports",
		"a: {at: [p, q, r]}":                                                    "one or two ports",
		"'': {at: p}":                                                           "needs a name",
		"a: {at: [p, q], mac: M1}":                                              "one unicast mac",
		"a: {at: p, mac: '03:00:00:00:00:01'}":                                  "one unicast mac",
		"a: {at: p, mac: '0e:57:65:00:00:01'}":                                  "one unicast mac",
		"a: {at: p, hop: mac}":                                                  "needs its mac",
		"a: {at: p, rewrite-mac: true}":                                         "needs its mac",
		"a: {at: p, hop: rewriter, mac: M1}":                                    "needs no rewriter",
		"a: {at: p, hop: vlan}":                                                 "one vlan",
		"a: {at: p, hop: port, vlan: 1}":                                        "one vlan",
		"a: {at: [p, q], vlan: 1}":                                              "one vlan",
		"a: {at: p, vlan: 0}":                                                   "one vlan",
		"a: {at: p, vlan: 4095}":                                                "one vlan",
		"a: {at: [p, p], vlan: [1, 4094]}":                                      "",
		"a: {at: [p, p], vlan: [1, 1]}":                                         "both legs",
		"a: {at: [p, p]}":                                                       "both legs",
		"a: {at: [p, p], hop: mac, mac: [M1, M2]}":                              "",
		"a: {at: [p, p], hop: mac, mac: [M1, M1]}":                              "both legs",
		"a: {at: p, health: icmp}":                                              "needs an address",
		"a: {at: p, health: tcp}":                                               "needs an address",
		"a: {at: p, health: http}":                                              "needs an address",
		"a: {at: p, health: {address: 10.0.0.1}}":                               "and a source",
		"a: {at: [p, q]}, b: {at: [r, q]}":                                      "share a port",
		"a: {at: p}, b: {at: p, hop: rewriter}":                                 "share a port",
		"b: {at: p}, a: {at: p, hop: rewriter}":                                 "share a port",
		"a: {at: p, hop: mac, mac: M1}, b: {at: p, vlan: 1}":                    "share a port",
		"b: {at: p, hop: mac, mac: M1}, a: {at: p, vlan: 1}":                    "share a port",
		"b: {at: p, hop: mac, mac: M1}, a: {at: p, hop: rewriter}":              "",
		"a: {at: p, health: {check: tcp, address: 10.0.0.1, source: 10.0.0.2}}": "needs a port",
	} {
		wantError(t, boxes, file(t, boxes, "").Check(), want)
	}
	for _, other := range []string{"at: [q, r]", "at: q, mac: M1", "at: q, rewrites: dst", "at: q, stateful: true"} {
		wantError(t, other, file(t, "a: {at: p}, b: {type: a, "+other+"}", "c: {via: a}").Check(), "differs from another")
	}
}

func TestTwoBoxesNeverGetOneAddress(t *testing.T) {
	for n, seen := 0, map[packet.MAC]string{}; ; n++ {
		name := fmt.Sprint("box", n)
		if other := seen[Address(name, 0)]; other != "" {
			wantError(t, name, file(t, name+": {at: p}, "+other+": {at: q}", "").Check(), "same address")
			return
		}
		seen[Address(name, 0)] = name
	}
}

func TestChainsThatCannotWorkAreRefused(t *testing.T) {
	for chains, want := range map[string]string{
		"a: {via: fw}; b: {from: s1:1, after: fw, via: ids}":                                             "both from and after",
		"a: {proto: icmp, port: 80, via: fw}":                                                            "has none",
		"a: {proto: icmp, src-port: 80, via: fw}":                                                        "has none",
		"a: {src: 10.0.0.1, dst: 'fd00::1', via: fw}":                                                    "different IP versions",
		"a: {dst: '::ffff:10.0.0.1', via: fw}":                                                           "::ffff:",
		"a: {from: fw, via: ids}":                                                                        "where a port belongs",
		"a: {to: fw, via: ids}":                                                                          "where a port belongs",
		"a: {dst: 10.0.0.1, via: nat}":                                                                   "hole",
		"a: {dst: 10.0.0.1, via: [nat, fw]}; b: {after: nat, via: ids}":                                  "hole",
		"a: {port: 80, via: fw}; b: {port: 80, via: ids}":                                                "neither is narrower",
		"a: {from: [s1:1, s1:2], via: fw}; b: {from: [s1:2, s1:3], via: ids}":                            "neither is narrower",
		"a: {from: s1:1, port: 1-2, via: [fw, ids]}; b: {from: s1:2, port: 2-3, via: fw}":                "conflict",
		"a: {from: [s1:1, s1:2], via: fw}; b: {from: [s1:2, s1:3], port: 80, via: ids}":                  "neither is narrower",
		"a: {via: fw}; b: {after: fw, via: ids}; c: {after: ids, via: nat}; d: {after: nat, via: ids}":   "loop",
		"a: {from: s1:1, via: fw}; b: {port: 80, via: ids}":                                              "neither is narrower",
		"a: {port: 9, via: fw}; b: {after: fw, port: 1-2, via: ids}; c: {after: fw, port: 2-3, via: []}": "neither is narrower",
	} {
		wantError(t, chains, parse(t, chains).Check(), want)
	}
}

func TestAnOrderIsTakenOnlyWithinItsLimits(t *testing.T) {
	sized := func(chains, boxes, hops int) *Plan {
		p := &Plan{Chains: map[string]*Chain{}, Boxes: map[string]*middlebox.Box{}}
		for n := range chains {
			p.Chains[fmt.Sprint(n)] = &Chain{Via: make([]string, hops)}
		}
		for n := range boxes {
			p.Boxes[fmt.Sprint(n)] = &middlebox.Box{Legs: []middlebox.Place{{Port: fmt.Sprint(n)}}}
		}
		return p
	}
	for name, c := range map[string]struct {
		order Order
		want  string
	}{
		"the largest":       {Order{Active: sized(MaxChains, MaxBoxes, MaxHops)}, ""},
		"too many chains":   {Order{Active: sized(MaxChains+1, 0, 0)}, "at most"},
		"too many boxes":    {Order{Active: sized(0, MaxBoxes+1, 0)}, "at most"},
		"too many hops":     {Order{Active: sized(1, 0, MaxHops+1)}, "at most"},
		"a bad next plan":   {Order{Active: &Plan{}, Prepared: sized(1, 0, MaxHops+1)}, "at most"},
		"an empty chain":    {Order{Active: &Plan{Chains: map[string]*Chain{"a": nil}}}, "needs a via"},
		"on the other side": {Order{Active: &Plan{Other: map[string]*Chain{"a": nil}}}, "needs a via"},
		"an empty box":      {Order{Active: &Plan{Boxes: map[string]*middlebox.Box{"a": nil}}}, "needs a name"},
		"no plan":           {Order{}, "lack a plan"},
		"a later format":    {Order{Format: Format + 1, Active: &Plan{}}, "format"},
	} {
		c.order.Format = cmp.Or(c.order.Format, Format)
		wantError(t, name, c.order.Check(), c.want)
	}
}

func TestChainsTooIntricateToCheckAreRefused(t *testing.T) {
	var chains []string
	for n := 1; n <= 30; n++ {
		chains = append(chains, fmt.Sprintf("a%d: {port: %[1]d, via: []}; b%[1]d: {src: 10.0.0.%[1]d, via: []}; c%[1]d: {proto: %[1]d, via: []}", n))
	}
	c := parse(t, strings.Join(chains, "; "))
	_, err := Steps(parse(t, ""), c, nil)
	wantError(t, "a file", c.Check(), errTooComplex.Error())
	wantError(t, "an update", err, errTooComplex.Error())
}

func TestAFramesFirstStep(t *testing.T) {
	web := Tuple{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2"), 2000, 80, packet.ProtoTCP}
	six := Tuple{netip.MustParseAddr("fd00::1"), netip.MustParseAddr("fd00::2"), 2000, 80, packet.ProtoTCP}
	here := Origin{Switch: "s1", Port: 1, MAC: packet.MACFrom(1), VLAN: 10}
	relayed := Origin{Switch: "s1", Port: 2, Relayed: true}
	for _, c := range []struct {
		chains string
		tuple  Tuple
		origin Origin
		next   string
		drop   flow.Drop
	}{
		{"a: {port: 80, from: s1:1, via: fw}", web, here, "fw", flow.NoDrop},
		{"a: {port: 80, from: s2:1, via: fw}", web, here, "", flow.NoDrop},
		{"a: {port: 80, from: vlan 11, via: fw}", web, here, "", flow.NoDrop},
		{"a: {port: 80, from: '02:00:00:00:00:09', via: fw}", web, here, "", flow.NoDrop},
		{"a: {port: 80, from: s1:1, via: fw}", web, relayed, "fw", flow.NoDrop},
		{"a: {port: 80, via: fw}; b: {port: 80, from: s1:2, via: ids}", web, relayed, "ids", flow.NoDrop},
		{"a: {port: 80, via: fw}; b: {port: 80, from: s1:1, via: []}", web, relayed, "", flow.DropChainConflict},
		{"a: {port: 80, via: fw}; b: {port: 80, to: s1:1, via: []}", web.Reverse(), relayed, "", flow.DropChainConflict},
		{"a: {port: 80, after: nat, via: fw}", web, relayed, "", flow.DropChainConflict},
		{"a: {port: 80, after: nat, via: fw}", web, here, "", flow.NoDrop},
		{"a: {port: 80, from: s1:1, via: [fw, ids]}; b: {port: 80, from: s1:2, via: fw}", web, Origin{Switch: "s1", Port: 2}, "", flow.DropChainConflict},
		{"a: {dst: 10.0.0.2, via: fw}", six, here, "", flow.DropNoChain},
		{"a: {src: 10.0.0.1, port: 80, via: fw}", six, here, "", flow.DropNoChain},
		{"a: {dst: 10.0.0.2, via: ids}; b: {dst: 'fd00::2', via: fw}", six, here, "fw", flow.NoDrop},
	} {
		config := parse(t, c.chains)
		if s := Compile(config.Chains, config.Boxes).Classify(c.tuple).Start(&c.origin); s.Next.Type != c.next || s.Drop != c.drop {
			t.Errorf("%s, from %+v: got %+v", c.chains, c.origin, s)
		}
	}
	c := file(t, "fw: {at: p}, lb: {at: q, mac: M1}", "a: {port: 80, via: fw}, b: {port: 80, via: gone}")
	class := Compile(c.Chains, c.Boxes).Classify(web)
	if s := class.Leave(Hop{Type: "lb"}, &here); s.Next.Type != "fw" {
		t.Errorf("a box that is a host goes round the chain: %+v", s)
	}
	if s := class.Leave(Hop{Type: "gone"}, &here); s.Drop != flow.DropNoChain {
		t.Errorf("a box that does not exist leads on: %+v", s)
	}
}

func TestABoxIsEmptiedBeforeItsNameOrPortIsUsedAgain(t *testing.T) {
	for _, to := range []string{"a: {at: q}", "b: {type: a, at: p}", "b: {type: a, at: [q, r]}"} {
		steps, err := Steps(file(t, "a: {at: p}", "c: {via: a}"), file(t, to, "c: {via: a}"), nil)
		if err != nil || len(steps) != 3 || !slices.Equal(steps[0].Idle, []string{"a"}) || len(steps[1].Boxes) != 1 || len(steps[1].Idle) != 1 || len(steps[2].Idle) != 0 {
			t.Errorf("%s: %d steps, %v", to, len(steps), err)
		}
	}
}

func TestADeadInstanceIsNoSpare(t *testing.T) {
	const boxes = "a: {at: [p, q]}, a2: {type: a, at: [r, s]}, b: {at: [t, u]}, b2: {type: b, at: [v, w]}"
	for want, dead := range map[string][]string{"": nil, "no spare": {"a2"}} {
		_, err := Steps(file(t, boxes, "c: {via: [a, b]}"), file(t, boxes, "c: {via: [b, a]}"), dead)
		wantError(t, fmt.Sprint("with the dead ", dead), err, want)
	}
}

func TestARolloutMovesOnOnlyWhenAllHaveTheOrderAndFramesHaveSettled(t *testing.T) {
	r := new(Rollout)
	wantError(t, "a bad file", r.Configure(parse(t, "a: {via: nothing}")), "nothing")
	wantError(t, "the first", r.Configure(parse(t, "a: {via: [ids, fw]}")), "")
	r.Join("s1")
	wantError(t, "an unsafe update", r.Configure(parse(t, "a: {via: [fw, ids]}")), "unsafe")
	wantError(t, "a safe one", r.Configure(parse(t, "")), "")
	r.Leave("stranger")
	r.Ack("stranger", r.Serial)
	r.SetDead("stranger", true)
	r.Ack("s1", r.Serial) // which it has not been sent
	sends := func(now time.Duration, want int) {
		t.Helper()
		if got := r.Tick(now); len(got) != want || len(r.Dead) > 0 {
			t.Fatalf("at %v it sent %+v", now, got)
		}
	}
	sends(0, 1)
	sends(resendAfter-1, 0)
	sends(resendAfter, 1)
	r.Ack("s1", r.Serial)
	sends(time.Hour, 0)
	sends(time.Hour+DefaultSettle-1, 0)
	r.Join("s2") // whose frames have yet to settle
	sends(time.Hour+DefaultSettle, 1)
	r.Ack("s2", r.Serial)
	sends(2*time.Hour, 0)
	sends(2*time.Hour+DefaultSettle, 2)
	r.Ack("s1", r.Serial)
	r.Leave("s2")
	if sends(3*time.Hour, 0); r.Active.Version != 1 || r.Order().Prepared.Version != 2 {
		t.Errorf("without s2 the order is %+v", r.Order())
	}
}

func TestASourcePortDoesNotChooseTheChain(t *testing.T) {
	fromWeb := Tuple{netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.0.1"), 80, 22, packet.ProtoTCP}
	for chains, want := range map[string][2]string{ // the first box of a frame, and of one that opens a connection
		"a: {port: 22, via: fw}; b: {port: 80, via: ids}":            {"fw", "fw"},
		"a: {via: fw}; b: {port: 80, via: ids}":                      {"ids", "fw"},
		"a: {via: fw}; b: {dst: 10.0.0.2, via: []}":                  {"", "fw"},
		"a: {via: fw}; b: {dst: 10.0.0.2, via: ids}":                 {"ids", "ids"},
		"a: {via: []}; b: {port: 80, via: ids}":                      {"ids", "ids"},
		"a: {port: 22, via: fw}; b: {src-port: 22, via: []}":         {"fw", "fw"},
		"a: {from: s1:1, port: 80, via: ids}":                        {"", ""},
		"a: {from: s1:2, port: 80, via: ids}":                        {"ids", "ids"},
		"a: {port: 1, via: nat}; b: {after: nat, port: 80, via: []}": {"nat", "nat"},
	} {
		c, here := parse(t, chains), &Origin{Switch: "s1", Port: 1}
		class := Compile(c.Chains, c.Boxes).Classify(fromWeb)
		got := [2]string{class.Start(here).Next.Type, class.Opening().Start(here).Next.Type}
		if got != want || got[0] != got[1] && !class.DependsOnOpening() {
			t.Errorf("%s: got %q, want %q", chains, got, want)
		}
	}
}

func TestASegmentGoesOnWhereItsBoxEndsAndLetsNoIPv6Round(t *testing.T) {
	c := parse(t, "a: {port: 80, via: fw}; b: {after: fw, dst: 10.0.0.2, port: 80, via: ids}")
	rules := Compile(c.Chains, c.Boxes)
	four := rules.Classify(Tuple{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2"), 2000, 80, packet.ProtoTCP})
	six := rules.Classify(Tuple{netip.MustParseAddr("fd00::1"), netip.MustParseAddr("fd00::2"), 2000, 80, packet.ProtoTCP})
	if first, next := four.Start(&Origin{}), four.Leave(Hop{Type: "fw"}, &Origin{}); first.Next.Type != "fw" || next.Next.Type != "ids" {
		t.Errorf("IPv4: %+v, then %+v", first, next)
	}
	if next := six.Leave(Hop{Type: "fw"}, &Origin{}); next.Drop != flow.DropNoChain {
		t.Errorf("IPv6: %+v", next)
	}
}

// describe gives each step as its chain, its idle instances and those on the other side.
func describe(steps []*Plan) string {
	var list []string
	for _, p := range steps {
		other := slices.DeleteFunc(names(p.Sides), func(name string) bool { return p.Sides[name] != Other })
		list = append(list, fmt.Sprintf("via %v idle %v other %v", p.Chains["c"].Via, p.Idle, other))
	}
	return strings.Join(list, "; ")
}

func TestOldAndNewFramesNeverShareAnInstance(t *testing.T) {
	const (
		pair   = "a: {at: [p, q]}, b: {at: [r, s]}, "
		spares = "a2: {type: a, at: [t, u]%s}, b2: {type: b, at: [v, w]%[1]s}"
		// The spares change first, and the others once they are empty.
		bySpares = "via [a b] idle [a2 b2] other []; via [a b] idle [] other [a2 b2]; via [b a] idle [] other [a b]; via [b a] idle [a b] other []; via [b a] idle [] other []"
		byOthers = "via [a b] idle [a b] other []; via [a b] idle [] other [a b]; via [b a] idle [] other [a2 b2]; via [b a] idle [a2 b2] other []; via [b a] idle [] other []"
	)
	plain, standby, draining := fmt.Sprintf(spares, ""), fmt.Sprintf(spares, ", standby: true"), fmt.Sprintf(spares, ", drain: true")
	for name, c := range map[string]struct{ from, to, want string }{
		"standbys":      {pair + standby, pair + standby, bySpares},
		"new instances": {pair, pair + plain, bySpares},
		"replacements":  {pair, plain, bySpares},
		"draining ones": {pair + draining, pair + draining, byOthers},
	} {
		steps, err := Steps(file(t, c.from, "c: {via: [a, b]}"), file(t, c.to, "c: {via: [b, a]}"), nil)
		if got := describe(steps); err != nil || got != c.want {
			t.Errorf("%s: %v\n got %s\nwant %s", name, err, got, c.want)
		}
	}
}

func TestATypeThatSharesAChainWithASplitOneNeedsASpareToo(t *testing.T) {
	const boxes = "a: {at: [p, q]}, a2: {type: a, at: [r, s]}, b: {at: [t, u]}, b2: {type: b, at: [v, w]}, x: {at: [x, y]}"
	for via, want := range map[string]string{"x": "", "[a, x]": `"x" has no spare`} {
		other := ", d: {port: 22, via: " + via + "}"
		_, err := Steps(file(t, boxes, "c: {port: 80, via: [a, b]}"+other), file(t, boxes, "c: {port: 80, via: [b, a]}"+other), nil)
		wantError(t, via, err, want)
	}
}

func TestADeathAndARecoveryGoOutAtOnce(t *testing.T) {
	r := new(Rollout)
	r.Join("s1")
	if r.SetDead("fw", true); len(r.Tick(0)) > 0 {
		t.Error("an order went out before any chains")
	}
	wantError(t, "the first", r.Configure(parse(t, "")), "")
	for _, c := range []struct {
		dead  bool
		sends string
	}{{false, "[]"}, {true, "[fw]"}, {true, ""}, {false, "[]"}} {
		r.SetDead("fw", c.dead)
		got := ""
		for _, s := range r.Tick(0) {
			r.Ack(s.To, s.Order.Serial)
			got += fmt.Sprint(s.Order.Dead)
		}
		if got != c.sends {
			t.Fatalf("%+v: it sent %q", c, got)
		}
	}
}

func TestEachStepOfAnUpdateIsPreparedFirstAndLeftToSettle(t *testing.T) {
	r := new(Rollout)
	r.Join("s1")
	wantError(t, "the first", r.Configure(file(t, "a: {at: p}", "c: {via: a}")), "")
	wantError(t, "the second", r.Configure(file(t, "a: {at: q}", "c: {via: a}")), "")
	var got []string
	for now := time.Duration(0); now < 10*DefaultSettle; now += DefaultSettle / 10 {
		for _, s := range r.Tick(now) {
			r.Ack(s.To, s.Order.Serial)
			got = append(got, fmt.Sprint(int(now/DefaultSettle), ":", s.Order.Active.Version, s.Order.version()))
		}
		if version := r.Active.Version; r.Updating() != (version < 4) {
			t.Fatalf("at version %d it is updating: %v", version, r.Updating())
		}
	}
	// In which settling time, the active version, and the newest.
	if want := "0:1 1, 1:1 2, 1:2 2, 2:2 3, 2:3 3, 3:3 4, 3:4 4"; strings.Join(got, ", ") != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
