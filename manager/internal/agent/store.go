package agent

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/switchcore/pipeline"
)

// The file of rules is a header (the magic, a version, and the Unix time of
// writing), the OpenFlow messages that rebuild the pipeline, and a CRC-32 of
// all that. A rule's hard timeout is the time it had left.
const (
	fileMagic   = "WEIRRULE"
	fileVersion = 1
	fileHeader  = len(fileMagic) + 4 + 8

	savePeriod = 500 * time.Millisecond
	saveRest   = 10 // times as long as a save took, so that large tables cost little
)

var (
	be         = binary.BigEndian
	errDamaged = errors.New("the file is damaged")
)

func (a *Agent) keepSaving() {
	for rest := savePeriod; a.sleep(rest); {
		start := time.Now()
		if err := a.save(); err != nil {
			a.config.Log.Error("the rules are not saved", zap.Error(err))
		}
		rest = max(savePeriod, saveRest*time.Since(start))
	}
}

func (a *Agent) save() (err error) {
	var changes uint64
	var before, after []byte
	if a.dp.Update(func() { changes = a.pipeline.Changes() }); changes == a.saved {
		return nil
	}
	var rules ruleWriter
	a.dp.Update(func() { before = a.groupsAndMeters() })
	if err := a.eachRule(everyRule(), rules.add); err != nil {
		return err
	}
	a.dp.Update(func() {
		if after = a.groupsAndMeters(); bytes.Equal(before, after) {
			return
		}
		// The rules, read in turns, may not fit either set. Read them at one go.
		var list []*pipeline.Rule
		list, err = a.pipeline.Flows(everyRule())
		rules = ruleWriter{}
		for _, r := range list {
			s := r.Stats(a.dp.Cache().Now())
			rules.add(&s)
		}
	})
	if err != nil {
		return err
	}
	header := be.AppendUint64(be.AppendUint32([]byte(fileMagic), fileVersion), uint64(time.Now().Unix()))
	data := slices.Concat(header, after, rules.checked, rules.others)
	if err = statedir.WriteFile(a.config.RulesFile, be.AppendUint32(data, crc32.ChecksumIEEE(data))); err == nil {
		a.saved = changes
	}
	return err
}

// groupsAndMeters adds every group empty before it fills any, since they may
// refer to each other.
func (a *Agent) groupsAndMeters() (b []byte) {
	for _, m := range a.pipeline.Meters(openflow.AllMeters) {
		b = (&openflow.MeterMod{Meter: m}).Append(b, 0)
	}
	groups := a.pipeline.Groups()
	for _, g := range groups {
		b = (&openflow.GroupMod{Group: openflow.Group{ID: g.ID}}).Append(b, 0)
	}
	for _, g := range groups {
		b = (&openflow.GroupMod{Command: openflow.Modify, Group: g}).Append(b, 0)
	}
	return b
}

// ruleWriter puts first the rules that check for overlap, which later rules may overlap.
type ruleWriter struct{ checked, others []byte }

func (w *ruleWriter) add(s *openflow.FlowStats) {
	m := openflow.FlowMod{
		Filter:   openflow.Filter{Table: s.Table, Match: s.Match, Cookie: s.Cookie},
		Priority: s.Priority, Idle: s.Idle, Hard: s.Hard, Flags: s.Flags, Instructions: s.Instructions,
	}
	switch {
	case !spend(&m, int64(s.Age/time.Second)):
	case m.Flags&openflow.CheckOverlap != 0:
		w.checked = m.Append(w.checked, 0)
	default:
		w.others = m.Append(w.others, 0)
	}
}

// spend takes time off a rule's hard timeout, and reports whether it lives on.
func spend(m *openflow.FlowMod, seconds int64) bool {
	if m.Hard == 0 {
		return true
	}
	m.Hard -= uint16(min(max(seconds, 0), int64(m.Hard)))
	return m.Hard > 0
}

func (a *Agent) restore() error {
	data, err := os.ReadFile(a.config.RulesFile)
	end := len(data) - crc32.Size
	switch {
	case errors.Is(err, os.ErrNotExist):
		return nil
	case err != nil:
		return err
	case end < fileHeader || !bytes.HasPrefix(data, []byte(fileMagic)):
		return errDamaged
	}
	if version := be.Uint32(data[len(fileMagic):]); version != fileVersion {
		return fmt.Errorf("the file has version %d and this weir reads version %d; use a newer weir", version, fileVersion)
	}
	if crc32.ChecksumIEEE(data[:end]) != be.Uint32(data[end:]) {
		return errDamaged
	}
	down := time.Now().Unix() - int64(be.Uint64(data[fileHeader-8:]))
	a.dp.Update(func() {
		err = a.replay(openflow.NewReader(bytes.NewReader(data[fileHeader:end])), down)
		a.saved = a.pipeline.Changes()
	})
	return err
}

func (a *Agent) replay(in openflow.Reader, down int64) error {
	for n := 1; ; n++ {
		m, err := in.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return errDamaged
		}
		body, err := openflow.DecodeRequest(m)
		switch m := body.(type) {
		case *openflow.FlowMod:
			if spend(m, down) {
				err = a.pipeline.FlowMod(m)
			}
		case *openflow.GroupMod:
			err = a.pipeline.GroupMod(m)
		case *openflow.MeterMod:
			err = a.pipeline.MeterMod(m)
		default:
			err = cmp.Or(err, errDamaged)
		}
		if err != nil {
			return fmt.Errorf("entry %d: %w", n, err)
		}
	}
}
