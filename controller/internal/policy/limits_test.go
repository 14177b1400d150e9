package policy_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/weirswitch/weir/controller/internal/policy"
)

// numbered joins a format for each of the numbers from 1 to n.
func numbered(n int, format, between string) string {
	parts := make([]string, n)
	for i := range parts {
		parts[i] = fmt.Sprintf(format, i+1)
	}
	return strings.Join(parts, between)
}

// crowd is a network with the hosts h1 to hN.
func crowd(n int) string {
	return "version: 1\npolicy: p\naddresses: {subnet: 10.0.0.0/24}\nhosts: {" + numbered(n, "h%[1]d: {mac: 02%010[1]d}", ",") + "}\n"
}

func TestAPolicyThatWouldTakeTooMuchWorkIsRefused(t *testing.T) {
	big := crowd(2100) + "services: {many: [" + numbered(1024, "tcp/%d", ",") + "]}"
	for text, want := range map[string]string{
		"allow <= tpdst(" + strings.Repeat("many,", 4096) + "many)":                                           "ranges of ports",
		"allow <= hsrc(" + numbered(2100, "h%d", ",") + ")" + strings.Repeat("^True", 2100):                   "too large",
		numbered(2100, "deny <= hsrc(h%d)", "\n") + "\nexpect deny all -> all tcp\nexpect allow h1 -> h2 tcp": "checks; name smaller groups or services",
	} {
		if _, err := policy.Load(files(t, text, "n", big)); !strings.HasSuffix(strings.TrimSuffix(fmt.Sprint(err), " once its | and ! are multiplied out; use lists or groups"), want) {
			t.Errorf("%.30s: got %v, want %s", text, err, want)
		}
	}
}

func TestReportsAreBounded(t *testing.T) {
	p := load(t, numbered(101, "deny <= True # %d", "\n"), "n", crowd(257))
	if e, err := p.Explain("all", "h1", "ssh"); err != nil || len(e.Cases) != 256 || !e.Incomplete || len(e.Cases[0].Others) != 100 {
		t.Errorf("an explanation has %d cases, %v", len(e.Cases), err)
	}
	if m, err := p.Matrix([]string{"all"}, nil); err != nil || len(m.Ends) != 256 || !m.Incomplete {
		t.Errorf("a matrix has %d ends, %v", len(m.Ends), err)
	}
	for services, ok := range map[int]bool{32: true, 33: false} {
		if _, err := p.Matrix([]string{"h1"}, slices.Repeat([]string{"ssh"}, services)); (err == nil) != ok {
			t.Errorf("%d services give %v", services, err)
		}
	}
	d := policy.Diff(p, load(t, "allow <= tpdst("+numbered(1001, "%d0", ",")+")", "n", crowd(257)))
	if names := d.Changes[0].Sources.Names; len(d.Changes) != 1000 || !d.Incomplete || len(names) != 20 {
		t.Errorf("a difference has %d changes, with %d names", len(d.Changes), len(names))
	}
}

func TestReportsGiveUpRatherThanRunOn(t *testing.T) {
	p := load(t, numbered(64, "deny <= hsrc(h%d)", "\n")+"\ndeny <= tpdst("+numbered(600, "%d0", ",")+")", "n", crowd(64))
	if _, err := p.Matrix(nil, nil); !strings.Contains(fmt.Sprint(err), "needs more than") {
		t.Errorf("the matrix gives %v", err)
	}
	if !policy.Diff(p, p).Incomplete {
		t.Error("the difference is complete")
	}
}
