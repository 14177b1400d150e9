package combine

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "write the table into docs/combinations.md")

func cell(s Set) string {
	var list []string
	for f := range s.All() {
		list = append(list, f.String())
	}
	return strings.Join(list, "<br>")
}

func manual() string {
	var text strings.Builder
	for _, part := range []struct {
		title  string
		warned bool
	}{{"Refused", false}, {"Accepted with a warning", true}} {
		fmt.Fprintf(&text, "\n## %s\n\n| Any of | Together with any of | Why | Cure |\n|---|---|---|---|\n", part.title)
		for _, r := range table {
			with := cell(r.with)
			if r.needs != 0 {
				with = "*without* " + r.needs.String()
			} else if r.unless != 0 {
				with += "<br>*unless there is* " + r.unless.String()
			}
			if (r.ignored || r.partly) == part.warned {
				fmt.Fprintf(&text, "| %s | %s | %s | %s |\n", cell(r.features), with, r.reason, r.cure)
			}
		}
	}
	return text.String()
}

func TestTheManualHasTheTable(t *testing.T) {
	const path, mark = "../../docs/combinations.md", "<!-- The rest is written by: go test ./internal/combine -update -->\n"
	page, err := os.ReadFile(path)
	head, printed, found := strings.Cut(string(page), mark)
	switch {
	case err != nil || !found:
		t.Fatalf("%s lacks the line %s%v", path, mark, err)
	case *update:
		if err := os.WriteFile(path, []byte(head+mark+manual()), 0o644); err != nil {
			t.Fatal(err)
		}
	case printed != manual():
		t.Errorf("%s differs from the table; run: go test ./internal/combine -update", path)
	}
}

func TestEveryFeatureHasANameAndEveryRowCanApply(t *testing.T) {
	for f := range Every.All() {
		if f.String() == "" || slices.Index(names[:], f.String()) != int(f) {
			t.Errorf("feature %d is called %q", f, f)
		}
	}
	for _, r := range table {
		if r.reason == "" || r.cure == "" || (r.with == 0) == (r.needs == 0) {
			t.Errorf("this row is incomplete: %+v", r)
		}
		for f := range r.features.All() {
			for with := range cmp.Or(r.with, Of(f)).All() {
				if !slices.ContainsFunc(Conflicts(Of(f, with)), func(c Conflict) bool { return c.Reason == r.reason }) {
					t.Errorf("an earlier row hides %v with %v: %s", f, with, r.reason)
				}
			}
		}
	}
}

func TestCheck(t *testing.T) {
	for used, want := range map[Set]string{
		Of(Learning, STP, VLANs):           "",
		Of(Join, Learning, NoEnforcement):  "",
		Of(Join, Learning, STP):            "",
		Of(Join, STP):                      "refused: stp cannot be used with join",
		Of(Join, Fabric, Authority):        "refused: forwarding: fabric cannot be used with enforcement: authority",
		Of(Learning, Uplink, STPSettings):  "refused: uplink needs join",
		Of(Learning, Name):                 "name has no effect without forwarding: fabric, or chains",
		Of(Learning, MissRate):             "miss-rate has no effect with forwarding: learning",
		Of(Join, Listen, Capabilities):     "listen has a limited effect with enforcement: capabilities",
		Of(Offload, OffloadLoose, Flows):   "refused: offload-loose cannot be used with enforcement: flows",
		Of(Offload, OffloadLoose, Fabric):  "",
		Of(Join, OpenFlow, Chains, Listen): "refused: forwarding: openflow cannot be used with chains",
	} {
		got := ""
		if warnings, err := Check(used); err != nil {
			got = "refused: " + err.Error()
		} else if len(warnings) > 0 {
			got = warnings[0].Error()
		}
		if !strings.HasPrefix(got, want) || want == "" && got != "" {
			t.Errorf("%v: got %q, want %q", used, got, want)
		}
	}
}
