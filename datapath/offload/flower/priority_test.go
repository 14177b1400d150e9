package flower

import (
	"maps"
	"reflect"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestMlx5TakesEveryProtocol(t *testing.T) {
	c := new(card)
	d, _ := c.open(t)
	six, tagged := datagrams(53, 2), datagrams(53, 2)
	six.Match.EthType, six.Match.IPSrc, six.Match.IPDst = offload.IPv6, packettest.IP6(1), packettest.IP6(2)
	tagged.Match.Tagged, tagged.Match.VLAN = true, 5
	want := map[offload.ID]offload.Counts{}
	for i, f := range []offload.Flow{datagrams(53, 0), six, tagged} {
		id := offload.ID(i + 1)
		must(t, d.Install(id, f))
		c.filters[i].packets = uint32(id)
		want[id] = offload.Counts{Packets: uint64(id), Bytes: 100 * uint64(id)}
	}
	got := map[offload.ID]offload.Counts{}
	var err error
	got[2], err = d.Remove(2)
	must(t, err)
	must(t, d.Counters(func(id offload.ID, n offload.Counts) { got[id] = n }))
	if !maps.Equal(got, want) {
		t.Errorf("counted %v, want %v", got, want)
	}
	must(t, d.Flush())
	if len(c.filters) != 0 {
		t.Errorf("left after a flush: %+v", c.filters)
	}
}

func TestAKilledSwitchsFiltersAreRemoved(t *testing.T) {
	c := new(card)
	killed, _ := c.open(t)
	must(t, killed.Install(1, datagrams(53, 2)))
	for i, protocol := range []uint16{unix.ETH_P_IP, unix.ETH_P_IPV6, unix.ETH_P_8021Q} { // of the first release
		c.filters = append(c.filters, cardFilter{index: 2, handle: 1, priority: 22000 + uint16(i), protocol: protocol, kind: "flower"})
	}
	if _, own := c.open(t); len(own) != 2 || len(c.filters) != 0 {
		t.Errorf("the next switch takes ports %v, and leaves %+v", own, c.filters)
	}
}

func TestOthersFiltersAreLeftAlone(t *testing.T) {
	both, second := []offload.PortNumber{1, 2}, []offload.PortNumber{2}
	for name, each := range map[string]struct {
		other cardFilter
		own   []offload.PortNumber
	}{
		"an earlier priority": {cardFilter{priority: 13, kind: "flower"}, both},
		"a later priority":    {cardFilter{priority: 17, kind: "flower"}, both},
		"another chain":       {cardFilter{priority: 14, kind: "flower", chain: 1}, both},
		"Weir's priority":     {cardFilter{priority: 14, kind: "flower"}, second},
		"another cookie":      {cardFilter{priority: 14, kind: "flower", cookie: []byte("other")}, second},
		"another classifier":  {cardFilter{priority: 16, kind: "u32"}, second},
	} {
		t.Run(name, func(t *testing.T) {
			other := each.other
			other.index, other.handle, other.protocol, other.packets = 1, 1, unix.ETH_P_IP, 7
			c := &card{filters: []cardFilter{other}}
			d, own := c.open(t)
			if !slices.Equal(own, each.own) {
				t.Fatalf("takes ports %v, want %v", own, each.own)
			}
			f := datagrams(53, 0)
			f.Match.In = own[0]
			must(t, d.Install(1, f))
			must(t, d.Counters(func(id offload.ID, n offload.Counts) { t.Errorf("flow %d got the other filter's %+v", id, n) }))
			must(t, d.Flush())
			if !reflect.DeepEqual(c.filters, []cardFilter{other}) {
				t.Errorf("left %+v, want %+v", c.filters, other)
			}
		})
	}
}

func TestAFlushSparesAFilterThatJoinedWeirsPriority(t *testing.T) {
	c := new(card)
	d, _ := c.open(t)
	must(t, d.Install(1, datagrams(53, 2)))
	other := c.filters[0]
	other.handle, other.cookie = 99, nil
	c.filters = append(c.filters, other)
	must(t, d.Flush())
	if !reflect.DeepEqual(c.filters, []cardFilter{other}) {
		t.Errorf("left %+v, want %+v", c.filters, other)
	}
}
