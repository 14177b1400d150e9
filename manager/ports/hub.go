package ports

import (
	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath/port/tc"
	"github.com/weirswitch/weir/internal/netdev"
)

// tcHub loads the tc program for the first port that needs it.
func (s *Set) tcHub() (*tc.Hub, error) {
	if s.hub != nil {
		return s.hub, nil
	}
	if err := tc.Probe(); err != nil { // the cheaper test first
		return nil, err
	}
	programs, err := s.dp.TC()
	if err != nil {
		return nil, err
	}
	if programs.Blind != nil {
		s.config.Log.Warn(blindToChecksums, zap.Error(programs.Blind))
	}
	s.hub, err = tc.NewHub(programs)
	return s.hub, err
}

// mendHub reports whether the hub still works. If not, it closes it with its ports.
func (s *Set) mendHub(changes netdev.Changes) bool {
	if s.hub == nil {
		return true
	}
	err := s.hub.Mend(changes)
	if err == nil {
		return true
	}
	s.config.Log.Warn("the switch's own tap is gone; opening the ports again", zap.Error(err))
	for _, m := range s.members {
		if m.backend != nil && m.backend.tc != nil {
			m.warn(m.close())
		}
	}
	_ = s.closeHub() // its errors are those of the missing tap
	return false
}

func (s *Set) closeHub() (err error) {
	if s.hub != nil {
		err, s.hub = s.hub.Close(), nil
	}
	return err
}
