package manager

import (
	"fmt"
	"math"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/switchcore/rstp"
)

// STPConfig is the spanning tree's settings.
type STPConfig struct {
	STP         bool `yaml:"stp"`
	STPPriority int  `yaml:"stp-priority"`
}

// ShowSTP is a call of the admin socket.
const ShowSTP rpc.Route[rpc.None, STPInfo] = "stp"

// STPInfo is the spanning tree, with the names of the ports.
type STPInfo struct {
	rstp.Status
	Names map[flow.Port]string `json:"names"`
}

func (c *Config) checkSTP() error {
	if p := c.STPPriority; p < 0 || p > math.MaxUint16 || p%rstp.PriorityStep != 0 {
		return fmt.Errorf("stp-priority is a multiple of %d from 0 to 61440, not %d", rstp.PriorityStep, p)
	}
	return nil
}

func (s *Switch) stp(rpc.None) (info STPInfo, err error) {
	info.Status, info.Names, err = s.stack.STP()
	return info, err
}
