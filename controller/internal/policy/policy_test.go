package policy_test

import (
	"encoding/binary"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"testing"
	"unicode/utf16"

	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
)

const network = `version: 1
policy: p
switches: [s1, s2]
addresses: {subnet: 10.0.0.0/24}
users: {file: users}
hosts:
  emerson: {mac: 020000000001}
  gateway: {mac: 020000000002}
  desk: {mac: 020000000003}
  laptop: {mac: 020000000004}
  phone: {mac: 020000000005}
  web: {mac: 020000000006, at: "s2:1"}
  printer: {mac: 020000000007}
  rig: {mac: 020000000008}
groups:
  workstations: [desk]
  laptops: [laptop]
  mobile: [phone]
  servers: [web]
  printers: [printer]
  testing: [rig]
  computers: [workstations, laptops]
  staff: [ann]
  nobody: []
access-points: {lobby: ["s1:1"]}
middleboxes: {ids1: {type: ids, at: "s1:8"}, proxy: {at: "s1:9"}}
`

// files gives a registry and a reader, for the policy p and further pairs of name and text.
func files(t testing.TB, text string, more ...string) (*registry.Registry, registry.Reader) {
	all := map[string]string{"n": network, "users": "ann:$argon2id$x\nbob:$argon2id$x\n", "p": text}
	for pair := range slices.Chunk(more, 2) {
		all[pair[0]] = pair[1]
	}
	read := func(path string) (string, error) {
		if text, ok := all[path]; ok {
			return textfile.Decode(path, []byte(text))
		}
		return "", fmt.Errorf("open %s: %w", path, fs.ErrNotExist)
	}
	r, err := registry.Load("n", "", read)
	if err != nil {
		t.Fatal(err)
	}
	return r, read
}

func load(t testing.TB, text string, more ...string) *policy.Policy {
	t.Helper()
	p, err := policy.Load(files(t, text, more...))
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// verdicts checks lines of SOURCE DESTINATION SERVICE VERDICT.
func verdicts(t *testing.T, p *policy.Policy, lines ...string) {
	t.Helper()
	for _, line := range lines {
		f := strings.SplitN(line, " ", 4)
		e, err := p.Explain(f[0], f[1], f[2])
		if err != nil || len(e.Cases) == 0 || slices.ContainsFunc(e.Cases, func(c policy.Case) bool { return c.Verdict.Text != f[3] }) {
			t.Errorf("%s: got %+v, %v", line, e, err)
		}
	}
}

const figure4 = `layer exceptions
allow() <= tpdst(8888) ^ hdst("emerson")
layer login
fn_action("http_redirect") <= in('laptops',HSRC) ^ usrc("unauthenticated")
layer basics
allow() <= protocol('arp')
allow() <= protocol('dhcp') ^ (hdst("gateway") | hsrc("gateway"))
allow() <= protocol('ssh') ^ in('computers', HSRC)
layer limits
deny() <= in('testing', HSRC) | in('testing', HDST)
deny() <= isConnRequest() ^ (in('servers', HSRC) | in('printers', HSRC))
deny() <= isConnRequest() ^ (in('mobile', HDST) | in('laptops', HDST))
layer known
allow() <= in('workstations', HSRC) | in('workstations', HDST)
allow() <= in('all', HSRC)
layer default
deny() <= True
`

func TestFigure4(t *testing.T) {
	verdicts(t, load(t, figure4),
		"laptop web http http_redirect", "bob@laptop web http allow", "laptop emerson 8888 allow",
		"web desk http deny", "printer desk ping deny", "desk printer ipp allow", "printer gateway dhcp allow",
		"desk laptop http deny", "desk phone udp/9 deny", "phone outside https allow", "desk laptop ssh allow",
		"desk outside ip allow", "outside desk tcp allow", "rig outside http deny", "desk rig http deny", "rig desk arp allow",
		"unregistered web ip deny", "outside web http deny")
}

func TestPrecedenceAndConstraints(t *testing.T) {
	verdicts(t, load(t, `
allow() <= hdst("web")
rate("10Mbit/s") <= hdst("web") ^ hsrc(["desk", "phone"])
waypoint("ids", "proxy") ^ rate("1.5Gbit/s") ^ queue(5) <= hsrc("desk")
waypoint("proxy"), queue(2) <= hsrc("desk") ^ tpdst("ssh")
http_redirect <= usrc("bob")
deny() <= apsrc("lobby") ^ !in("staff", USRC)
deny() <= isConnResponse() ^ hsrc("web") ^ tpsrc("syslog")
expect waypoint("ids", "proxy") ^ rate("10Mbit/s") desk -> web http # a comment
expect allow laptop->web syslog one-way
expect deny computers/lobby -> all ip`),
		"laptop web http allow", "phone web http allow rate(10000kbit/s)", "laptop web udp/514 allow one-way",
		"desk printer http waypoint(ids,proxy) rate(1500000kbit/s) queue(5)", "desk web ssh waypoint(ids,proxy) rate(10000kbit/s) queue(2)",
		"bob@laptop web http http_redirect", "bob,ann@laptop web http allow", "bob,ann@laptop/lobby web http allow", "bob@laptop/lobby web http deny")
}

func TestEverySpellingMeansTheSame(t *testing.T) {
	const plain = "# note\nallow() <= hsrc(\"desk\")\n  ^ !tpdst('ssh') # more\n"
	wide := func(order binary.AppendByteOrder, text string) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			data = order.AppendUint16(data, unit)
		}
		return string(data)
	}
	for _, text := range []string{
		plain, "\ufeff" + plain, strings.ReplaceAll(plain, "\n", "\r\n"), strings.ReplaceAll(plain, " ", "\t"),
		wide(binary.LittleEndian, "\ufeff"+plain), wide(binary.BigEndian, plain),
		"\nallow() ⇐ hsrc(“desk”) ∧ ¬tpdst(‘ssh’)", "\nallow ≤\u00a0hsrc(desk) && not (tpdst(tcp/22) || False)",
	} {
		p := load(t, text)
		verdicts(t, p, "desk web http allow", "desk web ssh deny", "laptop web http deny")
		if at := p.Rules()[0].At.String(); at != "p:2:1" {
			t.Errorf("%q: the rule is at %s", text, at)
		}
	}
}

func TestIncludesShareLayers(t *testing.T) {
	p := load(t, "layer first\nlayer second\ninclude \"team/a\"\ndeny() <= hsrc(desk)",
		"team/a", "allow() <= True\nlayer first\ninclude 'b'", "team/b", "allow() <= hdst(web)")
	verdicts(t, p, "desk web http allow", "desk printer http deny", "phone printer http allow")
	if got := fmt.Sprint(p.Files()); got != "[p team/a team/b]" {
		t.Error(got)
	}
}

func TestMistakesAndLimitsAreNamed(t *testing.T) {
	var chain []string
	for i := range 20 {
		chain = append(chain, fmt.Sprint("f", i), fmt.Sprint("include f", i+1))
	}
	chain = append(chain, "big1", strings.Repeat(" ", 9<<20), "big2", strings.Repeat(" ", 9<<20))
	wide := "allow() <= True" + strings.Repeat(" ^ (hsrc(desk) | hdst(web))", 10) + "\n"
	for _, c := range [][2]string{
		{`allow() <= hdst("pritner")`, `p:1:17: unknown host "pritner"; did you mean "printer"?`},
		{`allow() <= protocol('dhepc')`, `unknown service "dhepc"`},
		{"alow() <= True\nallow() <= hsrc(desk) ^\ndeny() <= hsr(a)", "p:1:1: unknown action \"alow\"; did you mean \"allow\"?\np:2:23: expected a condition after \"^\"\np:3:11: unknown predicate"},
		{"allow() <= hsrc(desk)\n hdst(web)", `p:2:2: expected "^" or "|"`},
		{`allow() <= hsrc("desk)`, "p:1:17: this quote is not closed"},
		{`allow() <= hsrc(laptops)`, `write in("laptops", HSRC)`},
		{`allow() <= hsrc([])`, "expected a name"},
		{`allow() <= in(staff, APSRC)`, "in takes a group"},
		{`allow() <= tpdst(65536)`, "not a port"},
		{`waypoint(ids, ids1) <= True`, "p:1:15: the flow could pass ids1 twice"},
		{`waypoint() <= True`, "waypoint takes 1 to 8"},
		{`waypoint(ids) <= isConnResponse()`, "can only allow() or deny()"},
		{`deny() ^ queue(1) <= True`, "not with deny"},
		{`deny() ^ allow() <= True`, "only one of"},
		{`queue(8) <= True`, "from 0 to 7"},
		{`rate("10MB/s") <= True`, "is not a rate"},
		{"expect allow desk web", "write an expectation"},
		{"expect deny dsek -> web tcp", `did you mean "desk"`},
		{"allow() <= tpdst(443)\nexpect deny desk -> web tcp", "p:2:1: this expectation fails: desk -> web tcp/443 gets allow\n  p:1:1: allow() <= tpdst(443)"},
		{"allow() <= protocol(ipv6)\nexpect deny desk -> web ssh", "tcp/22 over IPv6 gets allow"},
		{"include p", "include each other"},
		{"include none", "p:1:9: open none"},
		{"include f0", "at most 16 deep"},
		{"include big1\ninclude big2", "16 MiB together"},
		{"allow() <= " + strings.Repeat("(!", 1e5), "nest at most 64"},
		{"allow() <= True" + strings.Repeat(" ^ (hsrc(desk) | hdst(web))", 60), "more than 1024 alternatives"},
		{strings.Repeat(wide, 65), "more than 65536 rules"},
	} {
		if _, err := policy.Load(files(t, c[0], chain...)); err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("%.80s: got %v, want %s", c[0], err, c[1])
		}
	}
}

func TestCheckWarns(t *testing.T) {
	report, err := policy.Check(files(t, `allow() <= in(nobody, HSRC)
allow() <= tpdst(ssh) ^ protocol(udp)
deny() <= in(computers, HSRC) ^ protocol(tcp)
allow() <= hsrc(desk) ^ tpdst(http)
waypoint(ids) <= hsrc(phone)
waypoint(proxy) <= hsrc(rig)
waypoint(proxy) <= hdst(web)
queue(1) <= hsrc(phone)
layer later
queue(1) <= hsrc(phone)
allow() <= hsrc(desk)`))
	want := []string{"p:1:1: this rule is dead", "p:2:1: this rule is dead", "p:4:1: this rule is shadowed by p:3:1", "p:7:1: these waypoints conflict with p:5:1", "p:10:1: this rule is shadowed: p:5:1"}
	if err != nil || !slices.EqualFunc(report.Warnings, want, func(p policy.Problem, w string) bool { return strings.HasPrefix(p.Error(), w) }) {
		t.Errorf("got %v, %v", report, err)
	}
	if report, _ := policy.Check(files(t, figure4)); len(report.Warnings) != 0 || report.Rules != 11 {
		t.Errorf("Figure 4: %v", report)
	}
}

func TestReports(t *testing.T) {
	p := load(t, figure4)
	e, _ := p.Explain("web", "desk", "http")
	if c := e.Cases[0]; c.Verdict.Rule.Line != 11 || c.Verdict.Rule.Layer != "limits" || len(c.Others) != 3 {
		t.Errorf("%+v", c)
	}
	m, err := p.Matrix([]string{"computers", "web"}, []string{"http", "tcp"})
	if got := fmt.Sprint(m.Ends, m.Tables[0].Cells[0], m.Tables[1].Cells[0]); err != nil || got != "[desk laptop web] [allow deny allow] [allow some allow]" {
		t.Error(got, err)
	}
	d := policy.Diff(p, load(t, "deny() <= usrc(bob) ^ hsrc(desk) ^ hdst(outside) ^ tpdst(ssh)\ndeny() <= hsrc(rig) ^ hdst(emerson) ^ tpdst(tcp/8888) ^ protocol(ipv4)\n"+figure4))
	if len(d.Changes) != 1 || d.Incomplete {
		t.Fatalf("%+v", d)
	}
	if c := d.Changes[0]; fmt.Sprintln(c.Sources.Names, c.Destinations.Names, c.Traffic, c.Before.Text, c.After.Text) != "[rig] [emerson] tcp/8888 allow deny\n" {
		t.Errorf("%+v", c)
	}
}

func TestClassesAreSharedAndBelongToOnePolicy(t *testing.T) {
	const text = "allow() <= hsrc([desk, laptop])"
	p := load(t, text)
	var classes [3]*policy.Class
	var group sync.WaitGroup
	for i, host := range []string{"desk", "laptop", "web"} {
		group.Go(func() { classes[i] = p.Class(policy.Identity{Host: host}) })
	}
	group.Wait()
	if classes[0] != classes[1] || classes[0] == classes[2] {
		t.Error("only desk and laptop are alike")
	}
	f := policy.Flow{Src: classes[0], Dst: classes[2], Type: packet.TypeARP}
	if p.Decide(f).Action != policy.Allow || load(t, text).Decide(f).Action != policy.Deny {
		t.Error("a class must pass in its own policy only")
	}
	if n := testing.AllocsPerRun(100, func() { p.Decide(f) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(figure4 + "expect deny bob@rig/lobby -> all tcp")
	f.Add("waypoint('ids') ^ rate(1Mbit/s) <= !(tpsrc([1, 5-9]) | apdst(s2))\ninclude p\ndeny <= isConnResponse()")
	f.Fuzz(func(t *testing.T, text string) {
		r, read := files(t, text)
		report, _ := policy.Check(r, read)
		for _, p := range append(report.Errors, report.Warnings...) {
			if p.Line < 1 || p.Column < 1 {
				t.Errorf("no position: %v", p)
			}
		}
		if p, err := policy.Load(r, read); err == nil && len(policy.Diff(p, p).Changes) > 0 {
			t.Error("a policy differs from itself")
		}
	})
}

// A policy that was read in part, or read as something else, could allow what its author denied.
func TestWhatIsNotUnderstoodIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		"(": "expected a rule", "layer\nallow() <= True": "on the same line", "layer a b": "the end of the line", "include a\ninclude a": "already included",
		"allow() <= True x": "the end of the rule", "allow() True": `expected "<="`, "allow() <= (True": `or ")"`, "allow() <= hsrc(desk": `or ")"`, "allow() <= hsrc([desk)": `or "]"`,
		"allow() <= hsrc('desk\n')": "not closed", "fn_action(other) <= True": "the only function", "fn_action() <= True": "the only function",
		"rate() <= True": "one rate", "rate('1kbps') ^ rate('2kbps') <= True": "one rate", "queue() <= True": "one queue", "queue(1) ^ queue(2) <= True": "one queue", "queue(x) <= True": "from 0 to 7",
		"queue(1) ^ dney() <= True": "unknown action", "allow(desk) <= True": "takes no arguments", "waypoint(none) <= True": "unknown middlebox", "waypoint(ids) ^ allow() <= True": "only one of",
		"waypoint(a,b,c,d,e,f,g,h,i) <= True": "1 to 8", "waypoint(a,b,c,d,e,f,g,h) <= True": "unknown middlebox", "http_redirect ^ queue(1) <= True": "not with http_redirect",
		"rate('0.9kbps') <= True": "not a rate", "rate('4001Gbps') <= True": "not a rate", "queue(1) <= isConnResponse()": "can only allow",
		"deny() <= isConnRequest(desk)": "takes no arguments", "deny() <= in(HSRC)": "in takes a group", "deny() <= hsrc()": "needs a name", "deny() <= tpdst()": "needs a name",
		"deny() <= in(desk, HSRC)": "unknown group", "deny() <= apsrc(desk)": "unknown access point", "deny() <= usrc(eve)": "unknown user", "deny() <= usrc(desk)": "unknown user", "deny() <= hsrc(s1)": "unknown host",
		"deny() <= tpdst('tcp/x')": "not a service", "layer " + strings.Repeat("a", 256): "at most 255 bytes",
		"allow() <= " + strings.Repeat("!", 65) + "True": "nest at most", "allow() <= " + strings.Repeat("(", 65) + "True": "nest at most",
		"allow() <= True" + strings.Repeat("|True", 1024): "more than 1024 alternatives",
		"expect deny desk to web tcp":                     "write an expectation", "expect deny desk -> web tcp oneway": "write an expectation", "expect deny\ndesk -> web tcp": "write an expectation",
		"expect deny desk -> wbe tcp": "unknown host", "expect deny desk -> web tpc": "unknown service", "expect deny nobody -> web tcp": "has no hosts", "expect deny eve@desk -> web tcp": "unknown user",
		"expect deny ann+staff@desk -> web tcp": "LDAP groups", "expect deny desk/hall -> web tcp": "unknown access point", "expect deny " + strings.Repeat("ann,", 64) + "@desk -> web tcp": "at most 255",
	} {
		if _, err := policy.Load(files(t, text, "a", "")); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.80s: got %v, want %s", text, err, want)
		}
	}
	load(t, "layer "+strings.Repeat("a", 255)+"\nrate('1kbps') ^ queue(7) <= "+strings.Repeat("!", 64)+"True\nrate('4000Gbps') <= True"+strings.Repeat("|True", 1023))
}

func TestAnExpectationHoldsInEveryPartOrFails(t *testing.T) {
	const rules = "waypoint(ids) ^ rate('1Mbps') ^ queue(1) <= hsrc(desk)\nallow() <= hsrc(laptop)\ndeny() <= isConnResponse() ^ hdst(laptop)\n"
	for line, holds := range map[string]bool{
		"waypoint(ids) ^ rate('1Mbps') ^ queue(1) desk -> web tcp": true, "allow laptop -> web tcp one-way": true,
		"waypoint(proxy) desk -> web tcp": false, "waypoint(ids) ^ rate('2Mbps') desk -> web tcp": false, "waypoint(ids) ^ queue(2) desk -> web tcp": false,
		"allow laptop -> web tcp": false, "allow phone -> web tcp": false, "deny all -> web tcp": false,
	} {
		if _, err := policy.Load(files(t, rules+"expect "+line)); (err == nil) != holds || err != nil && !strings.Contains(err.Error(), "expectation fails") {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestFilesAndErrorsAreBounded(t *testing.T) {
	for beyond := range 2 {
		var wide string
		var more []string
		for i := range 1023 + beyond {
			wide, more = wide+fmt.Sprintln("include", fmt.Sprint("w", i)), append(more, fmt.Sprint("w", i), "")
		}
		for i := range 15 + beyond {
			more = append(more, fmt.Sprint("d", i), fmt.Sprint("include d", i+1))
		}
		more = append(more, fmt.Sprint("d", 15+beyond), "")
		for text, want := range map[string]string{wide: "1024 files", "include d0": "16 deep", strings.Repeat("deny <= False\n", 1<<16+beyond): "at most 65536 rules"} {
			if _, err := policy.Load(files(t, text, more...)); (err != nil) != (beyond == 1) || err != nil && !strings.Contains(err.Error(), want) {
				t.Errorf("%s and %d more: %v", want, beyond, err)
			}
		}
	}
	for _, text := range []string{strings.Repeat("deny() <= hsrc(x)\n", 30), "allow() <= True" + strings.Repeat(" ^ hsrc()", 30), strings.Repeat("expect allow desk -> web tcp\n", 30)} {
		if report, err := policy.Check(files(t, text)); err != nil || len(report.Errors) != 20 {
			t.Errorf("%.30q gives %d errors, %v", text, len(report.Errors), err)
		}
	}
	if report, err := policy.Check(files(t, strings.Repeat("deny <= False\n", 1001))); err != nil || len(report.Warnings) != 1000 || !report.Incomplete {
		t.Errorf("%d warnings, %v", len(report.Warnings), err)
	}
}

func TestAModeRefusesTheRulesThatItCannotKeep(t *testing.T) {
	for text, feature := range map[string]combine.Feature{"waypoint(ids) <= True": combine.Waypoints, "rate('1Mbps') <= True": combine.Rates} {
		refusals := 0
		for _, mode := range []string{"flows", "authority", "capabilities"} {
			r, read := files(t, text, "n", network+"enforcement: "+mode)
			if _, err := policy.Load(r, read); (err == nil) != (r.Refuses(feature) == nil) {
				t.Errorf("%s under %s gives %v", text, mode, err)
			} else if err != nil {
				refusals++
			}
		}
		if refusals == 0 {
			t.Errorf("no mode refuses %s", text)
		}
	}
}

func TestAFlowNeedsTwoClassesOfThisPolicy(t *testing.T) {
	p, desk := load(t, "allow() <= True"), policy.Identity{Host: "desk"}
	own, old := p.Class(desk), load(t, "allow() <= True").Class(desk)
	for i, ends := range [][2]*policy.Class{{own, own}, {nil, own}, {own, nil}, {old, own}, {own, old}} {
		if v := p.Decide(policy.Flow{Src: ends[0], Dst: ends[1], Type: packet.TypeIPv4, Proto: packet.ProtoTCP}); (v.Action == policy.Allow) != (i == 0) {
			t.Errorf("pair %d gets %v", i, v)
		}
	}
}

func TestAnyChangeOfTreatmentIsAnotherVerdict(t *testing.T) {
	for _, v := range []policy.Verdict{{Action: policy.Allow}, {Kbps: 1}, {Queue: 1}, {OneWay: true}, {Waypoints: []string{"ids"}}} {
		if v.Same(policy.Verdict{}) || !v.Same(v) {
			t.Errorf("%+v is misjudged", v)
		}
	}
}

func TestSourcePortsThatShareARowStayApart(t *testing.T) {
	var ports []string
	for i := range 1500 {
		ports = append(ports, fmt.Sprint(2*i))
	}
	p := load(t, "allow() <= tpsrc("+strings.Join(ports, ",")+")")
	class := p.Class(policy.Identity{Host: "desk"})
	for port := range uint16(20) {
		if v := p.Decide(policy.Flow{Src: class, Dst: class, Type: packet.TypeIPv4, Proto: packet.ProtoTCP, SrcPort: port}); (v.Action == policy.Allow) != (port%2 == 0) {
			t.Errorf("port %d gets %v", port, v)
		}
	}
}
