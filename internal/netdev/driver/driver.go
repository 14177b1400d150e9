// Package driver asks a device's driver what ethtool does, in the calling
// thread's network namespace.
//
// github.com/safchain/ethtool (v0.7.0) hands the kernel stack addresses as
// integers, which go stale when a goroutine's stack moves.
package driver

import (
	"fmt"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	featureStrings = 4 // ETH_SS_FEATURES
	maxFeatures    = 256
	nameLen        = 32
)

func ask[T any](device string, request *T) error {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	ifreq := struct {
		name [unix.IFNAMSIZ]byte
		data *T
		_    [16]byte
	}{data: request}
	copy(ifreq.name[:unix.IFNAMSIZ-1], device)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&ifreq))); errno != 0 {
		return errno
	}
	return nil
}

// Name is the name of the device's driver, or empty if it does not say.
func Name(device string) string {
	info := unix.EthtoolDrvinfo{Cmd: unix.ETHTOOL_GDRVINFO}
	if ask(device, &info) != nil {
		return ""
	}
	return unix.ByteSliceToString(info.Driver[:])
}

// Queues is the number of receive queues in use, or 1 if the driver does not say.
func Queues(device string) int {
	channels := struct {
		command            uint32
		_                  [4]uint32 // the maxima
		rx, _, _, combined uint32
	}{command: unix.ETHTOOL_GCHANNELS}
	if ask(device, &channels) != nil {
		return 1
	}
	return max(1, int(channels.rx+channels.combined))
}

// Speed is in Mbit/s, or 0 if unknown.
func Speed(device string) int {
	settings := struct { // struct ethtool_cmd
		command, _, _ uint32
		low           uint16
		_             [14]byte
		high          uint16
		_             [14]byte
	}{command: unix.ETHTOOL_GSET}
	if ask(device, &settings) != nil {
		return 0
	}
	return max(0, int(int32(settings.high)<<16|int32(settings.low)))
}

// featureNames lists the kernel's features in the order of their bits.
func featureNames(device string) ([]string, error) {
	set := struct {
		command, _ uint32
		mask       uint64
		count      uint32
	}{command: unix.ETHTOOL_GSSET_INFO, mask: 1 << featureStrings}
	if err := ask(device, &set); err != nil {
		return nil, err
	}
	if set.count > maxFeatures {
		return nil, fmt.Errorf("this kernel has %d device features, and Weir knows of at most %d", set.count, maxFeatures)
	}
	list := struct {
		command, set, count uint32
		names               [maxFeatures][nameLen]byte
	}{command: unix.ETHTOOL_GSTRINGS, set: featureStrings, count: set.count}
	err := ask(device, &list)
	names := make([]string, set.count)
	for i := range names {
		names[i] = unix.ByteSliceToString(list.names[i][:])
	}
	return names, err
}

// Feature is the state of an offload.
type Feature struct{ Active, Changeable bool }

// Features lists a device's offloads by the kernel's names, such as "rx-gro".
func Features(device string) (map[string]Feature, error) {
	names, err := featureNames(device)
	if err != nil {
		return nil, err
	}
	state := struct {
		command, size uint32
		blocks        [maxFeatures / 32]struct{ available, _, active, _ uint32 }
	}{command: unix.ETHTOOL_GFEATURES, size: maxFeatures / 32}
	if err := ask(device, &state); err != nil {
		return nil, err
	}
	features := map[string]Feature{}
	for i, name := range names {
		block, bit := state.blocks[i/32], uint32(1)<<(i%32)
		features[name] = Feature{Active: block.active&bit != 0, Changeable: block.available&bit != 0}
	}
	return features, nil
}

// Change turns offloads on or off. The driver ignores those that are not changeable.
func Change(device string, wanted map[string]bool) error {
	names, err := featureNames(device)
	if err != nil {
		return err
	}
	change := struct {
		command, size uint32
		blocks        [maxFeatures / 32]struct{ valid, requested uint32 }
	}{command: unix.ETHTOOL_SFEATURES, size: uint32(len(names)+31) / 32}
	for name, on := range wanted {
		i := slices.Index(names, name)
		if i < 0 {
			return fmt.Errorf("this kernel has no feature %q", name)
		}
		block, bit := &change.blocks[i/32], uint32(1)<<(i%32)
		if block.valid |= bit; on {
			block.requested |= bit
		}
	}
	return ask(device, &change)
}
