// Package examples holds the lab that `weir lab demo` runs, so that the demo
// needs no checkout.
package examples

import "embed"

// Office has the folder office.
//
//go:embed office
var Office embed.FS
