package bpf

import (
	"errors"
	"testing"

	"github.com/cilium/ebpf/btf"

	"github.com/weirswitch/weir/internal/bpfload"
	"github.com/weirswitch/weir/internal/nstest"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func TestTheTCProgramLoadsWithAndWithoutBTF(t *testing.T) {
	nstest.Require(t)
	maps, err := NewMaps(Sizes{1, 1, 1})
	if err != nil {
		t.Fatal(err)
	}
	defer maps.Close()
	defer func() { bpfload.KernelTypes = btf.LoadKernelSpec }()
	_, here := btf.LoadKernelSpec()
	for _, missing := range []error{here, errors.New("no BTF")} {
		if missing != nil {
			bpfload.KernelTypes = func() (*btf.Spec, error) { return nil, missing }
		}
		programs, err := maps.LoadTC(bpfload.TCOptions{Ports: 1, Workers: 1})
		if err != nil {
			t.Fatal(err)
		}
		if programs.Close(); !errors.Is(programs.Blind, missing) {
			t.Errorf("with the error %v, it is blind because of %v", missing, programs.Blind)
		}
	}
}
