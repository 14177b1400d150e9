package manager

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/yamlfile"
)

func TestSampleStateFolder(t *testing.T) {
	nstest.Require(t)
	c := Config{StateDir: t.TempDir(), Workers: 1, Flows: 1024}
	c.Join = "internal/member/testdata/v1/join"
	if err := os.CopyFS(c.StateDir, os.DirFS("testdata/v1")); err != nil {
		t.Fatal(err)
	}
	if id := must(c.datapathID()); id != 0x3fa95c0e71b2 {
		t.Errorf("the datapath id is %x", id)
	}
	s := must(Start(c, zap.NewNop()))
	defer s.Close()
	if got := must(s.chains(rpc.None{})); s.stack.Fault() != nil || got.Version != 1 || len(got.Chains) != 1 || got.Chains[0].Name != "inbound" || len(got.Boxes) != 2 {
		t.Errorf("the chains are %+v", got)
	}
}

func TestSampleSettings(t *testing.T) {
	var c Config
	if err := yamlfile.Read("testdata/v1/switch.yaml", &c); err != nil || c.Ageing != time.Minute || len(c.Ports) != 2 || c.Ports[1].Number != 9 {
		t.Fatal(c, err)
	}
	if err := c.Check(); err != nil {
		t.Error(err)
	}
	if c.Version++; !strings.Contains(fmt.Sprint(c.Check()), "newer weir") {
		t.Error("a newer file was taken")
	}
}
