package bench

import (
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/testbed/traffic"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func weirBinary(t testing.TB) string {
	t.Helper()
	if path := os.Getenv("WEIR"); path != "" {
		return path
	}
	path := filepath.Join(t.TempDir(), "weir")
	if output, err := exec.Command("go", "build", "-o", path, "../../cmd/weir").CombinedOutput(); err != nil {
		t.Fatalf("building weir: %v\n%s", err, output)
	}
	return path
}

func short(names ...string) Options {
	return Options{Contenders: names, Size: 60, Flows: 100, Time: 20 * time.Millisecond, Runs: 1}
}

func TestFramesCirculateWithoutLoss(t *testing.T) {
	nstest.Require(t)
	for name := range Contenders() {
		t.Run(name, func(t *testing.T) {
			o := short(name)
			if strings.HasPrefix(name, "weir") {
				o.Weir = weirBinary(t)
			}
			report, err := Run(t.Context(), o, io.Discard)
			if err != nil {
				t.Fatal(err)
			}
			if r := report.Results[0]; r.FramesPerSecond <= 0 || r.Lost != 0 || r.LatencyMedian <= 0 || r.LatencyP99 < r.LatencyMedian {
				t.Errorf("%+v", r)
			}
		})
	}
}

func TestQuick(t *testing.T) {
	nstest.Require(t)
	if rate, err := Quick(t.Context(), weirBinary(t)); err != nil || rate <= 0 {
		t.Errorf("rate %v: %v", rate, err)
	}
}

func TestASwitchThatEndsIsReportedAndCleanedUp(t *testing.T) {
	nstest.Require(t)
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	dies := contender{start: func(r *rig) error { return r.daemon("it", r.command("sh", "-c", "echo last words; exit 3")) }}
	err := dies.stage(t.Context(), short(), func(ctx context.Context, loop traffic.Loop) error {
		_, err := loop.Rate(ctx)
		return err
	})
	if err == nil || err.Error() != "it ended (exit status 3):\nlast words" {
		t.Errorf("got %v", err)
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left %v behind: %v", left, err)
	}
	if _, err := netlink.LinkByName(port1); err == nil {
		t.Error("a port is in the caller's namespace")
	}
}

func TestRefusals(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	for want, spoil := range map[string]func(*Options){
		"size 59":                            func(o *Options) { o.Size = 59 },
		"size 1515":                          func(o *Options) { o.Size = 1515 },
		"flows 0":                            func(o *Options) { o.Flows = 0 },
		"time 0s":                            func(o *Options) { o.Time = 0 },
		"runs 0":                             func(o *Options) { o.Runs = 0 },
		"choose from limit":                  func(o *Options) { o.Contenders = []string{"hub"} },
		"apt-get install openvswitch-switch": func(o *Options) { o.Contenders = []string{"ovs"} },
	} {
		o := short("limit")
		spoil(&o)
		if _, err := Run(t.Context(), o, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTable(t *testing.T) {
	report := Report{Size: 60, Flows: 1, Seconds: 1, Runs: 3, Results: []Result{
		{Contender: "bridge", FramesPerSecond: 2e6, LatencyMedian: 800, LatencyP99: 1500},
		{Contender: "weir", FramesPerSecond: 7e6, Lost: 1},
	}}
	report.compare()
	const want = `one core; frame size 60, flows 1, runs 3 of 1s

CONTENDER  MFRAMES/S  VS BRIDGE  VS OVS  LOST  LATENCY  99TH PERCENTILE
bridge     2.00       1.00x      -       0     0.80 µs  1.50 µs
weir       7.00       3.50x      -       1     -        -
`
	var got strings.Builder
	if err := report.WriteTable(&got); err != nil || got.String() != want {
		t.Errorf("%v:\n%s", err, &got)
	}
}
