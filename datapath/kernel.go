package datapath

import (
	"errors"
	"slices"

	"github.com/weirswitch/weir/bpf"
	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/bpfload"
	"github.com/weirswitch/weir/internal/flow"
)

// missDepth is how many frames from one port may wait in the kernel for one worker.
// A long one counts for more: see bpfload.Weight.
const missDepth = 2048

// Program loads the XDP program for a port. The caller attaches and closes it.
func (d *Datapath) Program(n flow.Port, options bpf.Options) (*bpf.Program, error) {
	if d.maps == nil {
		return nil, d.noBPF
	}
	program, err := d.maps.Load(options)
	if err != nil {
		return nil, err
	}
	if program.Release, err = d.Steer(n, program.Settings); err != nil {
		return nil, errors.Join(err, program.Close())
	}
	return program, nil
}

// TC loads the tc program, which serves all ports. The caller attaches and closes it.
func (d *Datapath) TC() (*bpfload.TC, error) {
	if d.maps == nil {
		return nil, d.noBPF
	}
	return d.maps.LoadTC(bpfload.TCOptions{Ports: MaxPorts, Workers: len(d.workers), QueueDepth: missDepth, MaxFrame: port.MaxFrame})
}

// Steer keeps the settings in a program's memory those of port n, until release is called.
func (d *Datapath) Steer(n flow.Port, memory []byte) (release func(), err error) {
	d.Update(func() {
		var p *portState
		if p, err = d.cache.state(n); err != nil {
			return
		}
		settings := d.cache.table.Settings(memory, n)
		settings.Show(p.view.Load())
		p.settings = append(p.settings, settings)
		d.cache.publish(p)
		release = func() {
			d.Update(func() {
				p.settings = slices.DeleteFunc(p.settings, func(s *table.Settings) bool { return s == settings })
			})
		}
	})
	return release, err
}

// publish tells a port's programs which of their parts to run.
func (c *Cache) publish(p *portState) {
	d := c.datapath
	flags := d.flags.Load()
	if !d.KernelPath() || d.tap.Load() != nil {
		flags |= table.Bypass
	}
	if p.blocked.Load() > 0 {
		flags |= table.HasBlocked
	}
	for _, s := range p.settings {
		s.Flags.Store(flags)
	}
}

func (c *Cache) publishAll() {
	for _, p := range c.ports {
		c.publish(p)
	}
}
