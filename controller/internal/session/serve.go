package session

import (
	"io"
	"sync"

	"github.com/weirswitch/weir/internal/openflow"
)

// Serve runs a session over its streams until it ends. It takes the lock itself, and admit runs under it.
func (f *Set) Serve(line Line, admit func(*Switch) error) {
	var c *Conn
	var err error
	f.Do(func() { c, err = f.Open(line, admit) })
	var helpers sync.WaitGroup
	stop := make(chan struct{})
	if err == nil {
		helpers.Go(func() { f.write(c, stop) })
		helpers.Go(func() { c.Close(f.read(c, line.Misses).Error()) })
		err = f.read(c, line.Main)
	}
	c.Close(err.Error())
	close(stop)
	f.Do(func() { c.End(err) })
	helpers.Wait()
}

func (f *Set) write(c *Conn, stop <-chan struct{}) {
	var batch []byte
	for {
		select {
		case <-stop:
			return
		case <-c.wake:
		}
		if cap(batch) > 1<<20 {
			batch = nil
		}
		f.Do(func() { batch = c.Take(batch) })
		var err error
		if f.Gate != nil {
			err = f.Gate()
		}
		if err == nil {
			_, err = c.Main.Write(batch)
		}
		if err != nil {
			c.Close(err.Error())
			return
		}
	}
}

func (f *Set) read(c *Conn, stream io.Reader) error {
	in := openflow.NewReader(stream)
	for {
		m, err := in.Next()
		if err != nil {
			return err
		}
		f.Lock()
		err = c.Receive(m)
		f.Unlock()
		if err != nil {
			return err
		}
	}
}
