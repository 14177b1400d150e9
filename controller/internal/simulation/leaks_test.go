package simulation

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// entries counts the entries of the maps that the controller's logic holds, by the field that holds them.
func (w *world) entries() map[string]int {
	counts, seen := map[string]int{}, map[uintptr]bool{}
	var walk func(field string, v reflect.Value)
	walk = func(field string, v reflect.Value) {
		switch v.Kind() {
		case reflect.Pointer:
			if !v.IsNil() && !seen[v.Pointer()] {
				seen[v.Pointer()] = true
				walk(field, v.Elem())
			}
		case reflect.Interface:
			walk(field, v.Elem())
		case reflect.Map:
			counts[field] += v.Len()
			for _, each := range v.Seq2() {
				walk(field, each)
			}
		case reflect.Struct:
			if path := v.Type().PkgPath(); strings.Contains(path, "/controller/internal/") && !strings.HasSuffix(path, "/store") {
				for i := range v.NumField() {
					walk(v.Type().String()+"."+v.Type().Field(i).Name, v.Field(i))
				}
			}
		default:
		}
	}
	walk("", reflect.ValueOf(w.controller.mode))
	for _, n := range w.nodes {
		counts["rules"] += len(n.rules(&openflow.Filter{OutGroup: openflow.AnyGroup}))
		counts["meters"] += len(n.pipeline.Meters(openflow.AllMeters))
	}
	return counts
}

func TestWhatHasEndedLeavesNothingBehind(t *testing.T) {
	f := files{policy: "allow() <= True\nrate(\"1Mbit/s\") <= hdst(\"h5\")\ndeny() <= hdst(\"h2\")", more: "guests: true\nlimits: {flow-idle: 1s}"}
	eachMode(t, steering, f, func(w *world) {
		var first map[string]int
		for round := range 3 {
			guest, port := 50+round, uint16(100+round)
			s := w.lease(stranger, guest)
			w.want("a guest's flow", stranger, s, 4)
			for to, want := range map[int][]int{4: {4}, 5: {5}, 2: nil, 99: nil} {
				w.want("a flow", 3, udp(3, to, port), want...)
			}
			stream := toGroup(udp(3, 3, port), "239.0.0."+string(rune('1'+round)))
			w.change(func(b binding.Book) { b.Listen(s.SrcMAC, stream.Dst, true) })
			w.want("a multicast", 3, stream, stranger)
			w.change(func(b binding.Book) {
				b.Release(s.SrcMAC, s.Src)
				b.Leave(s.SrcMAC, w.controller.base.Hosts.ByMAC(s.SrcMAC).Place())
			})
			w.wait(5 * time.Second)
			if round == 0 {
				first = w.entries()
			}
		}
		for field, n := range w.entries() {
			if n > first[field] && !strings.HasPrefix(field, "paths.") && field != "flows.mode.groups" { // which the topology bounds
				w.Errorf("%s has grown from %d to %d", field, first[field], n)
			}
		}
	})
}

func TestFramesThatWaitedMakeRoomForOthers(t *testing.T) {
	eachMode(t, modes[:1], limited("host-requests: 100000, port-requests: 100000"), func(w *world) {
		// More than may wait at once pass, and as many are dropped as their flows close.
		for port := range uint16(520) {
			for range 64 {
				w.inject(w.hosts[3].at(), packettest.UDP(3, 4, 1000+port))
			}
			if port%2 == 0 {
				w.nodes[3].link.misses.run()
				w.apply(files{policy: "deny() <= True", more: w.files.more})
				w.apply(limited("host-requests: 100000, port-requests: 100000"))
			}
			w.drain()
			w.hosts[4].others = nil
		}
		if w.scan(3, udp(3, 4, 0), 1) != 1 {
			w.Error("no frame can wait any more")
		}
	})
}

func TestARefusalIsJournalledAndSparesTheController(t *testing.T) {
	eachMode(t, steering, fromH3, func(w *world) {
		w.want("a denied flow", 4, udp(4, 5, 53))
		w.want("an unlisted host", stranger, udp(stranger, 5, 53))
		if len(w.verdicts) != 2 || w.verdicts[0].SrcHost != "h4" || !w.journalled("unregistered") {
			w.Errorf("three frames of each left %+v", w.verdicts)
		}
		w.wait(rules.DenialTime + time.Second)
		if left := w.entries()["rules"]; left != switchCount {
			w.Errorf("%d rules are left", left)
		}
	})
}
