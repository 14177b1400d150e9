package bpfload

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf/btf"
)

// KernelTypes is a variable so that tests can play a kernel without BTF.
var KernelTypes = btf.LoadKernelSpec

// checksumOffsets finds the fields of struct sk_buff that lib/tc_edit.h reads. The loader could
// relocate them itself, but the program would then not load on a kernel without BTF.
func checksumOffsets() (map[string]int, error) {
	types, err := KernelTypes()
	var buffer *btf.Struct
	if err == nil {
		err = types.TypeByName("sk_buff", &buffer)
	}
	if err != nil {
		return nil, fmt.Errorf("reading the kernel's BTF: %w", err)
	}
	offsets := map[string]int{}
	noteOffsets(buffer, 0, offsets)
	start, mac := offsets["csum_start"], offsets["mac_header"]
	if start == 0 || mac == 0 || offsets["csum_offset"] != start+2 {
		return nil, errors.New("this kernel's struct sk_buff is not as expected")
	}
	return map[string]int{"csum_start_at": start, "mac_header_at": mac}, nil
}

// noteOffsets records a type's fields, and those of its anonymous members.
func noteOffsets(t btf.Type, base int, offsets map[string]int) {
	var members []btf.Member
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Struct:
		members = t.Members
	case *btf.Union:
		members = t.Members
	}
	for _, m := range members {
		if at := base + int(m.Offset.Bytes()); m.Name == "" {
			noteOffsets(m.Type, at, offsets)
		} else {
			offsets[m.Name] = at
		}
	}
}
