package middlebox

import (
	"encoding"
	"testing"
)

func TestOnlyKnownWordsAndWholePlacesAreRead(t *testing.T) {
	for _, c := range []struct {
		value     encoding.TextUnmarshaler
		good, bad string
	}{
		{new(Place), "s1:3", "s1:"},
		{new(Place), "eth1", ""},
		{new(Hop), "vlan", "vxlan"},
		{new(Field), "src-port", "proto"},
		{new(Check), "through", "udp"},
		{new(Health), "icmp", "ping"},
	} {
		if good, bad := c.value.UnmarshalText([]byte(c.good)), c.value.UnmarshalText([]byte(c.bad)); good != nil || bad == nil {
			t.Errorf("%q gave %v, and %q gave %v", c.good, good, c.bad, bad)
		}
	}
}

func TestAPlaceIsOnePortOfOneSwitch(t *testing.T) {
	for place, want := range map[Place]bool{
		{"s1", "3"}: true, {"s1", "eth2"}: true, {"", "3"}: true,
		{"s2", "3"}: false, {"s1", "2"}: false, {"", "eth3"}: false,
	} {
		if place.Is("s1", 3, "eth2") != want {
			t.Errorf("%v is port 3 of s1: %v", place, !want)
		}
	}
}
