// Package port is the interface between the datapath and whatever carries its
// frames. A backend implements Port and Lane; porttest checks one. A program
// adds its own to the weir command as a Backend.
package port

// Port is a switch port.
type Port interface {
	// Info describes the port. It does not change while the port is open.
	Info() Info
	// Open makes the lane for one of the datapath's workers. It is called once
	// for each, on that worker's thread. The lanes together receive every frame
	// once, a flow stays on one lane, and every lane can send.
	Open(pool *Pool, worker, workers int) (Lane, error)
	// Close releases the port after its lanes are closed.
	Close() error
}

// Info describes a Port.
type Info struct {
	Name    string
	Backend string // such as "afxdp" or "afpacket"
	Queues  int
	// Polled says that Receive drives the device, and must be called even while
	// the descriptors are silent.
	Polled bool
}

// Lane is one worker's access to a port. Only that worker calls it, except for
// Lost. No method blocks, and Receive and Send do not allocate.
type Lane interface {
	// Receive stores frames that have arrived and returns their number. They
	// are whole, at most MaxFrame long, have Headroom bytes free before them,
	// and now belong to the caller.
	Receive(frames []Frame) int
	// Send takes the first n frames, and returns them to the pool when done.
	// The rest, for which there is no room now, stay with the caller.
	Send(frames []Frame) (n int)
	// Busy finishes earlier sends. It reports whether any is still under way, or
	// frames wait that no descriptor tells of. The worker then calls Receive and
	// Busy again soon, and otherwise only once a descriptor is readable.
	Busy() bool
	// Descriptors poll as readable when Receive has frames. The set is fixed.
	Descriptors() []int
	// Held is the number of the pool's buffers that the lane or its device has.
	Held() int
	// Lost counts frames that were dropped below the datapath.
	Lost() (receiving, sending uint64)
	// Close returns every buffer to the pool.
	Close() error
}
