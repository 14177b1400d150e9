package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/weirswitch/weir/internal/browsertest"
	"github.com/weirswitch/weir/internal/nstest"
)

func TestConsoleInChromium(t *testing.T) {
	begin(t)
	office := func(name string) string {
		text, err := os.ReadFile("../examples/office/" + name)
		must(t, err)
		return string(text)
	}
	l := up(t, `
controller: {uplinks: s1, flags: --console 8080, config: %q, files: {office.policy: %q}}
switches: {s1: {}, s2: {}, s3: {}, s4: {}}
hosts:
  desk: {mac: "02:00:00:00:00:01"}
  laptop: {mac: "02:00:00:00:00:02", dhcp: true}
  web: {mac: "02:00:00:00:00:03", dhcp: true, services: http 80}
links: [desk s1, laptop s1, web s4, s1 s2, s1 s3, s2 s4, s3 s4]
`, office("network.yaml"), office("office.policy"))
	config := writeFile(t, "config", "initial-interval 1;\nbackoff-cutoff 2;\nsend host-name \"<script>\";\n")
	l.sh("desk", fmt.Sprintf("dhclient -d -sf /bin/true -cf %s -lf $WEIR_STATE_DIR/leases --no-pid eth0 >>$WEIR_STATE_DIR/log 2>&1 &", config))
	l.do("laptop reaches web http 80", "laptop cannot reach web tcp 8000")

	b := browsertest.Tab{T: t, Browser: l.browser("controller")}
	// A load is abandoned if the controller's interfaces change meanwhile.
	nstest.Eventually(t, "the console", func() bool {
		if chromedp.Do(b.Browser, chromedp.Navigate("http://127.0.0.1:8080/")) != nil {
			return false
		}
		loaded, err := chromedp.Run(b.Browser, chromedp.Evaluate[bool](`!!document.querySelector("#token")`))
		return loaded && err == nil
	})
	b.Fill("#token", strings.TrimSpace(l.sh("controller", "weir token create test --admin")))
	b.Click("#signin")
	b.Counts(".link", 4)
	b.Counts(".link.tree", 3)
	b.Sees("#health", "Ready")
	b.Click(`nav [href="#hosts"]`)
	b.Sees("table", "<script>")
	b.Counts("main script", 0)
	b.Click(`nav [href="#verdicts"]`)
	b.Sees("table", "office.policy:8")

	b.Click(`nav [href="#policy"]`)
	b.Fill("#text", office("office.policy")+"allow() <= hsrc(laptop) ^ hdst(web) ^ tpdst(tcp/8000)\n")
	b.Click("#preview")
	b.Sees("#result", "laptop → web", "tcp/8000")
	b.Click("#save")
	b.Sees("#result", "Saved")
	l.do("laptop reaches web tcp 8000")

	b.Click(`nav [href="#reach"]`)
	b.Sees("h1", "reach")
	b.Fill("#from", "laptop")
	b.Fill("#to", "web")
	b.Fill("#service", "tcp/8000")
	b.Click("#ask")
	b.Sees("#result", "Yes", "tpdst(tcp/8000)")
	b.Counts(".switch.on", 3)
}
