// Package bpfload is the part of package bpf that is no promise to outsiders: the loaded tc
// and tracing programs, and the memory that they share with the process.
package bpfload

import (
	"bytes"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Parse reads an object file.
func Parse(object []byte) (*ebpf.CollectionSpec, error) {
	return ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
}

// SetConstants sets constants of 32 bits before a load.
func SetConstants(spec *ebpf.CollectionSpec, values map[string]int) error {
	for name, value := range values {
		if err := spec.Variables[name].Set(uint32(value)); err != nil {
			return err
		}
	}
	return nil
}

// elements views a mapped array.
func elements[T any](memory []byte) []T {
	var element T
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(memory))), len(memory)/int(unsafe.Sizeof(element)))
}

// Mmap maps an array into memory.
func Mmap(m *ebpf.Map) ([]byte, error) {
	return unix.Mmap(m.FD(), 0, int(m.ValueSize())*int(m.MaxEntries()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}
