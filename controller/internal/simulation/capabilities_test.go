package simulation

import (
	"bytes"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/packet"
)

var capabilitiesOnly = []registry.Mode{registry.Capabilities}

// record sends a frame, and returns a function that plays it again as it crossed a cable.
func (w *world) record(from int, s packet.Spec) (replay func(edit func([]byte)) (arrived bool)) {
	var at place
	var kept []byte
	w.tap = func(to place, frame []byte) { at, kept = to, bytes.Clone(frame) }
	p := w.send(from, s)
	w.tap = nil
	return func(edit func([]byte)) bool {
		frame := bytes.Clone(kept)
		edit(frame)
		p.reached = nil
		w.inject(at, frame)
		w.wait(tick)
		return len(p.reached) > 0
	}
}

func asItWas([]byte) {}

func TestACapabilityIsOfNoUseOnceRevokedOrExpired(t *testing.T) {
	for name, end := range map[string]func(*world){
		"by a reload":  func(w *world) { w.reload(files{policy: "deny() <= True"}) },
		"by a command": func(w *world) { call(w, string(api.RevokeCapabilities), api.Revocation{Subject: "h3"}) },
		"by time":      func(w *world) { w.wait(6 * time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			eachMode(t, capabilitiesOnly, files{policy: allowAll.policy, more: "capabilities: {lifetime: 4s}"}, func(w *world) {
				replay := w.record(3, udp(3, 4, 53))
				before := replay(asItWas)
				if end(w); !before || replay(asItWas) {
					w.Errorf("it passed before: %t", before)
				}
			})
		})
	}
}

func TestAReloadGivesRunningFlowsTheNewTerms(t *testing.T) {
	eachMode(t, capabilitiesOnly, allowAll, func(w *world) {
		s := udp(3, 4, 53)
		tamper := func(frame []byte) { frame[bytes.LastIndex(frame, probeMark)-1]++ }
		unchecked := w.record(3, s)(tamper)
		w.reload(files{policy: allowAll.policy, more: "capabilities: {integrity: [s0]}"})
		if replay := w.record(3, s); !unchecked || !replay(asItWas) || replay(tamper) {
			w.Error("payloads are not checked from the reload on")
		}
		w.reload(files{policy: allowAll.policy, more: "capabilities: {integrity: [s0], lifetime: 4s}"})
		replay := w.record(3, s)
		if w.wait(6 * time.Second); replay(asItWas) {
			w.Error("a capability has kept its long life")
		}
		w.stopController()
		w.want("the flow, which was renewed meanwhile", 3, s, 4)
	})
}

func TestARevocationEndsOnlyWhatItNames(t *testing.T) {
	eachMode(t, capabilitiesOnly, files{policy: allowAll.policy, more: "capabilities: {pause: 1s, strikes: 1, penalty: 5s}"}, func(w *world) {
		for _, pair := range [][2]int{{3, 4}, {3, 5}, {2, 3}, {gateway, 4}, {1, 4}} {
			w.want("before", pair[0], udp(pair[0], pair[1], 53), pair[1])
		}
		call(w, string(api.RevokeCapabilities), api.Revocation{Subject: "h3", To: "h4"})
		call(w, string(api.RevokeCapabilities), api.Revocation{Subject: "h6"})
		call(w, string(api.RevokeCapabilities), api.Revocation{Subject: "h1"})
		call(w, string(api.PardonSender), "h1")
		w.want("the barred host's other flow", 3, udp(3, 5, 53))
		w.want("its reply to a running flow", 3, replyTo(udp(2, 3, 53)), 2)
		w.want("an error about its revoked flow", 4, errorAbout(udp(3, 4, 53)))
		w.want("a new flow of the gateway", gateway, udp(gateway, 5, 53), 5)
		w.want("the pardoned host", 1, udp(1, 4, 53), 4)
		w.wait(7 * time.Second)
		w.want("after the penalty", 3, udp(3, 5, 53), 5)
	})
}
