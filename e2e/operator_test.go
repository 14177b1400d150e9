package e2e

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
)

func TestCaptureSeesKernelPathFrames(t *testing.T) {
	begin(t)
	l := up(t, pair, "", "gro: on", "")
	nstest.Eventually(t, "the kernel path carries the flow", func() bool {
		l.do("a reaches b ping")
		return l.stats("s1").KernelPackets > 0
	})
	const count = 20
	path := filepath.Join(t.TempDir(), "a.pcapng")
	capture := exec.CommandContext(t.Context(), "weir", "capture", "a", "-w", path, "-c", strconv.Itoa(count))
	stderr, err := capture.StderrPipe()
	must(t, err)
	must(t, l.Node("s1").Launch(capture))
	said, _ := bufio.NewReader(stderr).ReadString('\n')
	wantText(t, said, "capturing")
	ended := make(chan error, 1)
	go func() { ended <- capture.Wait() }()

	frame := packet.Spec{
		SrcMAC: packet.MACFrom(0x02000000000a), DstMAC: packet.MACFrom(0x02000000000b),
		Src: netip.MustParseAddr("10.0.0.1"), Dst: netip.MustParseAddr("10.0.0.2"),
		Proto: packet.ProtoUDP, SrcPort: 9, DstPort: 9, Payload: []byte("seen in the capture"),
	}.Frame()
	nstest.Eventually(t, "the capture is complete", func() bool {
		must(t, l.Node("a").Send(slices.Repeat([][]byte{frame}, count)...))
		return len(ended) > 0
	})
	must(t, <-ended)

	data, err := os.ReadFile(path)
	must(t, err)
	reader, err := pcapgo.NewNgReader(bytes.NewReader(data), pcapgo.DefaultNgReaderOptions)
	must(t, err)
	total, ours := 0, 0
	for {
		got, _, err := reader.ReadPacketData()
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		if total++; bytes.Equal(got, frame) {
			ours++
		}
	}
	if total != count || ours == 0 {
		t.Errorf("captured %d frames, of which %d are ours", total, ours)
	}
	before := l.stats("s1").KernelPackets
	nstest.Eventually(t, "the kernel path carries the flow again", func() bool {
		l.do("a reaches b ping")
		return l.stats("s1").KernelPackets > before
	})
}

func TestOperatorsSeeWhatTheSwitchDoes(t *testing.T) {
	begin(t)
	l := up(t, pair, "flags: --metrics 127.0.0.1:9100", "gro: on", "")
	l.do("a reaches b ping")
	wantText(t, l.sh("s1", "weir show hosts"), "02:00:00:00:00:0a", "02:00:00:00:00:0b")
	wantText(t, l.sh("s1", "weir show flows"), "02:00:00:00:00:0a")

	const trace = "weir trace in_port=1,eth_src=02:00:00:00:00:0a,eth_dst="
	wantText(t, l.sh("s1", trace+"02:00:00:00:00:0b"), "output:2")
	wantText(t, l.sh("s1", trace+"02:00:00:00:00:99"), "flood")
	l.sh("s1", "weir trace in_port=1,eth_src=02:00:00:00:00:77,eth_dst=02:00:00:00:00:0b")
	if hosts := l.sh("s1", "weir show hosts"); strings.Contains(hosts, "00:77") {
		t.Errorf("a trace taught the switch an address:\n%s", hosts)
	}

	fromGroup := append(packet.AppendEthernet(nil, packet.Broadcast, packet.Broadcast, 0x9000), make([]byte, 46)...)
	for _, metric := range []string{"weir_port_rx_packets_total", "weir_drops_total"} {
		counting := regexp.MustCompile(`(?m)^` + metric + `\{.*\} [1-9]`)
		nstest.Eventually(t, metric+" counts", func() bool {
			must(t, l.Node("a").Send(fromGroup))
			return counting.MatchString(l.get("s1", "http://127.0.0.1:9100/metrics"))
		})
	}
}
