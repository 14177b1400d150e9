package bpf

import (
	_ "embed"

	"github.com/weirswitch/weir/internal/bpfload"
)

var (
	//go:embed tc.o
	tcObject []byte
	//go:embed trace.o
	traceObject []byte
)

// LoadTC loads the tc program, which serves all ports, and those of its taps.
func (m *Maps) LoadTC(o bpfload.TCOptions) (*bpfload.TC, error) {
	return bpfload.LoadTC(tcObject, m.shared, m.Quiesce, o)
}

// TraceRefusals starts counting the frames that drivers refuse from XDP, for up to so many
// devices of the network namespace with this cookie.
func TraceRefusals(namespace uint64, devices int) (*bpfload.Refusals, error) {
	return bpfload.TraceRefusals(traceObject, namespace, devices)
}
