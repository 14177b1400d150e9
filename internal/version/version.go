// Package version says which build of Weir this is.
package version

import "runtime/debug"

// release is set by the linker for a package build.
var release string

// String is the release, or else what the Go tool recorded.
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && release == "" {
		return info.Main.Version
	}
	return release
}
