package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/weirswitch/weir/testbed/traffic"
)

// startChained starts Weir with 25 chains, of which one takes the meter's frames
// to a box on the second port. So each frame makes one steered pass.
func startChained(flags ...string) func(*rig) error {
	return func(r *rig) error {
		text := []byte("middleboxes: {box: {at: " + port2 + "}}\nchains:\n  meter: {dst: 198.18.0.2, proto: udp, via: box}\n")
		for i := range 24 {
			text = fmt.Appendf(text, "  web%d: {dst: 10.0.%[1]d.0/24, proto: tcp, port: %d, via: box}\n", i, 8000+i)
		}
		path := filepath.Join(r.dir, "switch.yaml")
		if err := os.WriteFile(path, text, 0o600); err != nil {
			return err
		}
		return startWeir(append([]string{"-c", path}, flags...)...)(r)
	}
}

func BenchmarkChains(b *testing.B) {
	eachRuled(b, []contender{
		{name: "plain", start: startWeir()},
		{name: "25-chains", start: startChained()},
		{name: "plain-afxdp", start: startWeir("--kernel-path", "off")},
		{name: "25-chains-afxdp", start: startChained("--kernel-path", "off")},
	}, func(b *testing.B, r *rig) {
		rate := r.rate(b, traffic.Load{Frame: traffic.UDP(traffic.MinSize)})
		b.ReportMetric(rate.FramesPerSecond/1e6, "Mframes/s")
		b.ReportMetric(float64(rate.Lost), "lost")
	})
}
