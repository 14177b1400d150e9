package stack

import (
	"bytes"
	"cmp"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/policycore"
	"github.com/weirswitch/weir/policycore/health"
)

// Limits on the answers that wait for the health checks, both chosen.
const (
	maxAnswers   = 2048
	maxAnswerLen = 2048
)

// answer is a frame from a leg of a box.
type answer struct {
	box   string
	leg   int
	frame []byte
}

// watch is the check of a box that has a leg on this switch.
type watch struct {
	*health.Checker
	check health.Check
	last  int // its last leg
	ticks int
}

// hear runs on a worker.
func (c *chains) hear(box string, leg int, frame []byte) {
	select {
	case c.answers <- answer{box, leg, bytes.Clone(frame[:min(len(frame), maxAnswerLen)])}:
	default:
		c.unread.Add(1)
	}
}

func (c *chains) read(a answer) {
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	if w := c.watches[a.box]; w != nil {
		if reply := w.Receive(a.frame, a.leg == w.last); reply != nil {
			c.s.dp.Update(func() { c.core.Probe(a.box, 0, reply) })
		}
	}
}

// checkOf is a box's check as one switch runs it, given the legs that it has.
func checkOf(legs []policycore.Leg) (check health.Check, judges bool) {
	name, b := legs[0].Name, legs[0].Box
	h, first := b.Health, legs[0].Index == 0
	check = health.Check{From: h.Source, To: netip.AddrPortFrom(h.Address, cmp.Or(h.Port, 80)), Path: h.Path}
	check.Method = map[middlebox.Check]health.Method{
		middlebox.ICMP: health.ICMP, middlebox.TCP: health.TCP, middlebox.HTTP: health.HTTP, middlebox.Through: health.Through,
	}[h.Check]
	if check.Method != health.Through {
		return check, first
	}
	check.MAC = chain.ProbeAddress(name, 1)
	if !h.Address.IsValid() {
		check.From, check.To = netip.AddrFrom4([4]byte{169, 254, 0, 1}), netip.AddrPortFrom(netip.AddrFrom4([4]byte{169, 254, 0, 2}), 0)
	}
	return check, legs[len(legs)-1].Index == len(b.Legs)-1
}

// check sends the next probes, and passes on the verdicts that have changed.
func (c *chains) check() {
	faults := map[string]string{}
	c.s.dp.Update(func() {
		local := map[string][]policycore.Leg{}
		for _, l := range c.core.Legs() {
			local[l.Name] = append(local[l.Name], l)
		}
		maps.DeleteFunc(c.watches, func(name string, _ *watch) bool { return local[name] == nil })
		for name, legs := range local {
			if fault := c.probe(name, legs); fault != "" {
				faults[name] = fault
			}
			c.core.SetFailed(name, faults[name] != "")
		}
	})
	if maps.Equal(faults, c.report.Faults) {
		return
	}
	for name := range c.watches {
		was, fault := c.report.Faults[name], faults[name]
		if fault != was && fault != "" {
			c.s.log.Warn("a middlebox is dead", zap.String("middlebox", name), zap.String("why", fault))
		} else if fault != was {
			c.s.log.Info("a middlebox is alive again", zap.String("middlebox", name))
		}
		c.own.SetDead(name, fault != "")
	}
	c.report.Faults = faults
	notify(c.news)
}

// probe gives one box's check its tick, and returns the fault.
func (c *chains) probe(name string, legs []policycore.Leg) string {
	check, judges := checkOf(legs)
	w := c.watches[name]
	if w == nil || w.check != check {
		w = &watch{Checker: health.New(check, chain.ProbeAddress(name, 0), rand.Uint32()), check: check}
		c.watches[name] = w
	}
	w.last = len(legs[0].Box.Legs) - 1
	w.ticks++
	if w.ticks >= int(legs[0].Box.Health.Interval/health.Tick) {
		w.ticks = 0
		for _, frame := range w.Tick() {
			c.core.Probe(name, 0, frame)
		}
	}
	if slices.ContainsFunc(legs, func(l policycore.Leg) bool { return !l.Up }) {
		return "no carrier"
	} else if judges {
		return w.Fault()
	}
	return ""
}
