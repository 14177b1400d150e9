package manager

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weirswitch/weir/manager/ports"
)

func TestSampleKnownPorts(t *testing.T) {
	if k := must(readKnownPorts("testdata/v1")); !k.has("tap0") || k.has("tap1") {
		t.Errorf("got %v", k.Names)
	}
}

func TestKnownPortsAreBoundedAndKeepThePresentOnes(t *testing.T) {
	dir := t.TempDir()
	k, list := must(readKnownPorts(dir)), []ports.Status{{Name: "uplink", Present: true}, {Name: "awaited"}}
	for round := range 10 {
		list = list[:2]
		for n := range 500 {
			list = append(list, ports.Status{Name: fmt.Sprint("veth", 500*round+n), Present: true})
		}
		if err := k.remember(list); err != nil {
			t.Fatal(err)
		}
	}
	if k = must(readKnownPorts(dir)); len(k.Names) != maxKnownPorts || !k.has("uplink") || !k.has("veth4999") || k.has("veth0") || k.has("awaited") {
		t.Errorf("%d names, from %v", len(k.Names), k.Names[:3])
	}
}

func TestABadFileOfKnownPortsIsRefusedWithItsCure(t *testing.T) {
	for _, text := range []string{"", "{", `{"version":2}`, `{"version":1,"names":7}`} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, "ports.json"), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := readKnownPorts(dir); !strings.Contains(fmt.Sprint(err), "remove that file") {
			t.Errorf("%q: got the error %v", text, err)
		}
	}
}
