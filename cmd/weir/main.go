// Weir is a software switch for Linux and the controller for a network of them.
package main

import "github.com/weirswitch/weir/cmd/weir/cli"

func main() { cli.Main() }
