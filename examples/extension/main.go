// Extension is the weir command with one more port backend and one more offload.
// It imports nothing internal, so its files build in a module of their own.
//
//	extension switch eth1 dgram/vm1 dgram/vm2 --offload shortcut
//	qemu-system-x86_64 -device virtio-net,netdev=n -netdev dgram,id=n,\
//	local.type=unix,local.path=$DIR/vm1.guest,remote.type=unix,remote.path=$DIR/vm1.switch
//
// DIR is the switch's state directory.
package main

import (
	"errors"
	"log"

	"github.com/weirswitch/weir/cmd/weir/cli"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/manager"
	"github.com/weirswitch/weir/manager/ports"
)

func main() {
	board := newBoard()
	if err := errors.Join(
		ports.RegisterBackend("dgram", port.Backend{Open: board.openPort, Check: checkPort}),
		manager.RegisterOffload("shortcut", board.openOffload),
	); err != nil {
		log.Fatal(err)
	}
	cli.Main()
}
