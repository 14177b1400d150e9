package datapath

import "github.com/weirswitch/weir/internal/flow"

// Variety is for the tests that need real ports, whose package imports this one.
func Variety(reads flow.Key) Core { return variety(reads) }
