package outside

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
)

// narrowLane takes as many frames as it has room for, and notes their lengths.
type narrowLane struct {
	port.Lane
	pool *port.Pool
	room int
	sent []uint32
}

func (*narrowLane) Receive([]port.Frame) int { return 0 }
func (*narrowLane) Close() error             { return nil }

func (l *narrowLane) Send(frames []port.Frame) int {
	n := min(l.room, len(frames))
	for _, f := range frames[:n] {
		l.sent = append(l.sent, f.Len)
		l.pool.Put(f)
	}
	l.room -= n
	return n
}

func TestControlFramesWaitForAFullDeviceAndGoFirst(t *testing.T) {
	const controlLen, dataLen = 60, 100
	pool, err := port.NewPool(2 * maxWaiting)
	if err != nil {
		t.Fatal(err)
	}
	defer pool.Close()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(pair[0])
	defer unix.Close(pair[1])
	device := &narrowLane{pool: pool}
	l := &lane{Lane: device, adapter: &adapter{near: pair[0]}, pool: pool}
	for range maxWaiting + 5 {
		if _, err := unix.Write(pair[1], make([]byte, controlLen)); err != nil {
			t.Fatal(err)
		}
		l.readControl()
	}
	data, _ := pool.Get(dataLen)
	if device.room = 1; l.Send([]port.Frame{data}) != 0 || len(device.sent) != 1 || device.sent[0] != controlLen {
		t.Fatalf("with room for one frame, the device got those of lengths %v", device.sent)
	}
	if len(l.waiting) != maxWaiting-1 {
		t.Fatalf("%d control frames wait", len(l.waiting))
	}
	pool.Put(data)
	if err := l.Close(); err != nil || pool.Free() != pool.Size() {
		t.Fatalf("after closing, %d of %d buffers are free: %v", pool.Free(), pool.Size(), err)
	}
}
