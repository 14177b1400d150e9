package channel

import (
	"bytes"
	"testing"
)

func FuzzEnvelope(f *testing.F) {
	f.Add(Envelope{Purpose: Question}.Append(nil))
	f.Add(Envelope{Replica: 2, Route: make([]byte, 2*RecordLen), Payload: []byte("packet")}.Append(nil))
	f.Add(Envelope{Route: make([]byte, MaxRecords*RecordLen), Payload: make([]byte, packetSize)}.Append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		if e, ok := Open(data); ok && (len(data) > MaxEnvelope || !bytes.Equal(e.Append(nil), data)) {
			t.Errorf("read as %+v", e)
		}
	})
}
