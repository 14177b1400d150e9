package registry

import (
	"strconv"
	"testing"
)

func TestHostsAreAcceptedUpToTheLimit(t *testing.T) {
	r := &Registry{File: defaults()}
	r.Version, r.Hosts = Version, make(map[string]*Host, MaxHosts)
	for i := range MaxHosts {
		r.Hosts[strconv.Itoa(i)] = nil
	}
	within := r.checkBasics()
	r.Hosts["more"] = nil
	if beyond := r.checkBasics(); within != nil || beyond == nil {
		t.Error(within, beyond)
	}
}
