package port

// Backend makes ports for a program that adds to the weir command; it is registered with
// RegisterBackend of manager/ports. The switch takes its ports for no Linux interface:
// it changes no setting for them, and all their frames go through the workers.
type Backend struct {
	// Open makes a port. An error that wraps fs.ErrNotExist says that the device is absent.
	// A port that may be absent is then awaited, and Open is tried every two seconds.
	Open func(Request) (Device, error)
	// Check, which may be nil, tells `weir doctor` why Open would fail for a target.
	// It changes nothing.
	Check func(target string) error
}

// Request asks a Backend for a port.
type Request struct {
	// Name is the port's name, by which an offload knows it too. It is BACKEND/TARGET,
	// or TARGET alone under --backend.
	Name string
	// Target says which device is meant. It is safe to use as the name of a file.
	Target string
	// StateDir is the switch's state directory.
	StateDir string
	// Changed makes the switch call Link soon, which it otherwise does every two seconds.
	// It never blocks, and may be called from anywhere at any time.
	Changed func()
}

// Device is a Port that reports its own link. The switch makes one call of Link, SetMTU
// or Close at a time, while workers use the lanes.
type Device interface {
	Port
	// Link is the state of the device now. One that has failed or gone reports no carrier.
	Link() Link
	// SetMTU raises the MTU of a port that faces another switch, so that an encapsulated
	// frame fits. If the device cannot, the switch logs the error and what to do about it.
	SetMTU(mtu int) error
}

// Link is the state of a Device.
type Link struct {
	Carrier bool
	MTU     int     // 0 stands for 1500
	MAC     [6]byte // the source of the switch's own frames; if zero, it picks one at random
	Speed   int     // in Mbit/s, or 0 if unknown
}
