package manager

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/manager/ports"
)

// CaptureQuery asks for frames as pcapng. No ports means all, and a count of 0
// means until the caller hangs up.
type CaptureQuery struct {
	Ports []string `json:"ports"`
	Count int      `json:"count"`
}

func (s *Switch) capture(ctx context.Context, query CaptureQuery, out io.Writer) error {
	chosen := s.ports.List()
	if len(query.Ports) > 0 {
		chosen = nil
	}
	for _, name := range query.Ports {
		p, err := s.port(name)
		if err != nil {
			return err
		}
		chosen = append(chosen, p)
	}
	if len(chosen) == 0 {
		return errors.New("this switch has no ports")
	}
	var numbers []flow.Port
	for _, p := range chosen {
		numbers = append(numbers, p.Number)
	}
	capture, err := s.datapath.Capture(numbers)
	if err != nil {
		return err
	}
	err = writeCapture(ctx, out, capture, chosen, query.Count)
	if missed := capture.Close(); missed > 0 {
		s.log.Warn("a capture could not keep up", zap.Uint64("missed", missed))
	}
	return err
}

func writeCapture(ctx context.Context, out io.Writer, capture *datapath.Capture, chosen []ports.Status, count int) (err error) {
	var w *pcapgo.NgWriter
	index := map[flow.Port]int{}
	for i, p := range chosen {
		device := pcapgo.NgInterface{Name: p.Name, LinkType: layers.LinkTypeEthernet, TimestampResolution: 9}
		if index[p.Number] = i; i == 0 {
			w, err = pcapgo.NewNgWriterInterface(out, device, pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: "weir"}})
		} else {
			_, err = w.AddInterface(device)
		}
		if err != nil {
			return err
		}
	}
	for n := 0; err == nil && (count == 0 || n < count); n++ {
		if len(capture.Frames()) == 0 || n == 0 {
			err = w.Flush()
		}
		select {
		case <-ctx.Done():
			return nil
		case c := <-capture.Frames():
			flags := pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlagDirectionInbound}
			if c.Out {
				flags.Direction = pcapgo.NgEpbFlagDirectionOutbound
			}
			info := gopacket.CaptureInfo{Timestamp: c.Time, CaptureLength: len(c.Frame), Length: len(c.Frame), InterfaceIndex: index[c.Port]}
			err = cmp.Or(err, w.WritePacketWithOptions(info, c.Frame, pcapgo.NgPacketOptions{Flags: &flags}))
		}
	}
	return cmp.Or(err, w.Flush())
}
