package main

import (
	"fmt"
	"strings"
	"testing"
)

func TestReport(t *testing.T) {
	const wrote = `{"Action":"output","Package":"p","Test":"T","Output":"detail\n"}` + "\n"
	end := func(action, test string) string {
		return fmt.Sprintf(`{"Action":%q,"Package":"p","Test":%q}`+"\n", action, test)
	}
	for name, c := range map[string]struct {
		in, want string
		ok       bool
	}{
		"pass":     {wrote + end("pass", "T") + end("pass", ""), "ok  \tp\t0.0s\ntests: 1 passed, 0 failed, 0 skipped\n", true},
		"fail":     {wrote + end("fail", "T") + end("fail", ""), "detail\ntests: 0 passed, 1 failed, 0 skipped\n", false},
		"skip":     {wrote + end("skip", "T"), "detail\ntests: 0 passed, 0 failed, 1 skipped\n", false},
		"hang":     {wrote + end("fail", ""), "detail\ntests: 0 passed, 1 failed, 0 skipped\n", false},
		"no tests": {end("skip", ""), "tests: 0 passed, 0 failed, 0 skipped\n", true},
		"no build": {"bad.go:1\n" + end("fail", ""), "bad.go:1\ntests: 0 passed, 1 failed, 0 skipped\n", false},
	} {
		var out strings.Builder
		if ok := report(strings.NewReader(c.in), &out); ok != c.ok || out.String() != c.want {
			t.Errorf("%s: got %v and %q, want %v and %q", name, ok, out.String(), c.ok, c.want)
		}
	}
}
