package manager

import (
	"errors"
	"testing"

	"github.com/weirswitch/weir/datapath/offload"
)

func TestAnOffloadNeedsAGoodAndFreeName(t *testing.T) {
	open := func(string) (offload.Device, error) { return nil, errors.New("no device") }
	if err := RegisterOffload("model", open); err != nil {
		t.Fatal(err)
	}
	defer delete(offloadKinds, "model")
	for _, kind := range []string{"model", "flower", "", "a:b", "Model"} {
		if RegisterOffload(kind, open) == nil {
			t.Errorf("%q was taken", kind)
		}
	}
	if RegisterOffload("empty", nil) == nil {
		t.Error("an offload without a function was taken")
	}
}
