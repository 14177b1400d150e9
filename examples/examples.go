// Package examples holds the lab that `weir lab demo` runs, so that the demo
// needs no checkout.
package examples

import _ "embed" // for the lab file
// for the lab file
// for the lab file

// Learning is learning/lab.yaml.
//
//go:embed learning/lab.yaml
var Learning string
