package bpfload

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// Refusals counts the frames that drivers refuse after XDP has redirected them.
type Refusals struct {
	collection *ebpf.Collection
	counts     *ebpf.Map
	link       link.Link
}

// TraceRefusals loads and attaches the object of bpf/trace.c. It needs a kernel with BTF.
func TraceRefusals(object []byte, namespace uint64, devices int) (*Refusals, error) {
	spec, err := Parse(object)
	if err != nil {
		return nil, err
	}
	spec.Maps["refused"].MaxEntries = uint32(devices)
	if err := spec.Variables["namespace"].Set(namespace); err != nil {
		return nil, err
	}
	c, err := ebpf.NewCollection(spec)
	if err != nil {
		return nil, fmt.Errorf("loading the program for the tracepoint xdp_devmap_xmit: %w", err)
	}
	attached, err := link.AttachTracing(link.TracingOptions{Program: c.Programs["weir_refused"]})
	if err != nil {
		c.Close()
		return nil, fmt.Errorf("attaching to the tracepoint xdp_devmap_xmit: %w", err)
	}
	return &Refusals{c, c.Maps["refused"], attached}, nil
}

// Add starts a device's count at 0.
func (r *Refusals) Add(ifindex int) error { return r.counts.Put(uint32(ifindex), uint64(0)) }

// Remove ends a device's count.
func (r *Refusals) Remove(ifindex int) { _ = r.counts.Delete(uint32(ifindex)) }

// Count is 0 for a device that was not added.
func (r *Refusals) Count(ifindex int) (frames uint64) {
	_ = r.counts.Lookup(uint32(ifindex), &frames)
	return frames
}

// Close stops counting.
func (r *Refusals) Close() error {
	defer r.collection.Close()
	return r.link.Close()
}
