package journal

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/packet"
)

// Bounds, all chosen.
const (
	maxHolders  = 4096     // MAC addresses that one question by name looks at
	laneDepth   = 16       // records of other MAC addresses to look past, as replicas' clocks differ
	recordBytes = 16 << 10 // beyond which a record loses its users' groups, to fit a commit
	macLen      = 2 * len(packet.MAC{})
)

// change is the value of a binding's records. In the index it has no Old, and no
// New either once the MAC address has left the lane.
type change struct {
	Old *binding.Record `json:"old,omitempty"`
	New *binding.Record `json:"new,omitempty"`
}

func (c change) encode() []byte {
	data, err := json.Marshal(c)
	if err != nil {
		panic(err) // records hold plain data
	}
	return append([]byte{version}, data...)
}

func decode(data []byte) (c change, err error) {
	if len(data) == 0 || data[0] != version || json.Unmarshal(data[1:], &c) != nil {
		err = errUnreadable
	}
	return c, err
}

// A lane is the prefix of the keys of one history. An address has one. A name can
// be at many MAC addresses at once, so it has a lane for each.
func macLane(mac packet.MAC) string { return indexPrefix + "m/" + hex.EncodeToString(mac[:]) + "/" }
func ipLane(ip netip.Addr) string   { return indexPrefix + "a/" + ip.Unmap().WithZone("").String() + "/" }
func nameLanes(name string) string {
	return indexPrefix + "n/" + url.PathEscape(strings.ToLower(name)) + "/"
}

func lanes(r *binding.Record) []string {
	if r == nil {
		return nil
	}
	mac := hex.EncodeToString(r.MAC[:]) + "/"
	list := []string{macLane(r.MAC), nameLanes(r.Host) + mac}
	for _, a := range r.Addresses {
		list = append(list, ipLane(a.IP))
	}
	for _, u := range r.Users {
		list = append(list, nameLanes(u.Name)+mac)
	}
	return list
}

// split takes apart a key of the index.
func split(key string) (lane string, at int64, mac string) {
	n := max(0, len(key)-stampLen-macLen)
	return key[:n], unstamp(key[n:]), key[max(0, len(key)-macLen):]
}

func fit(r *binding.Record) *binding.Record {
	if len(change{New: r}.encode()) <= recordBytes {
		return r
	}
	small := *r
	small.Users = slices.Clone(r.Users)
	for i := range small.Users {
		small.Users[i].Groups = nil
	}
	return &small
}

// Bind logs a change of one MAC address's binding in the transaction that makes
// it. Either record may be nil. A mere renewal is not logged. It adds three
// records to the commit, and one for each address and user.
func Bind(tx *store.Tx, at time.Time, old, next *binding.Record) {
	if old == next || old != nil && next != nil && old.Same(next) {
		return
	}
	c := change{fit(old), fit(next)}
	suffix := stamp(nanos(at)) + hex.EncodeToString(cmp.Or(next, old).MAC[:])
	value, held, released := c.encode(), change{New: c.New}.encode(), change{}.encode()
	// The sum keeps apart changes made at one instant. In the index the last one wins.
	tx.Log(fmt.Sprintf("%s%s%08x", changePrefix, suffix, crc32.ChecksumIEEE(value)), value)
	for _, lane := range lanes(old) {
		tx.Log(lane+suffix, released)
	}
	for _, lane := range lanes(next) {
		tx.Log(lane+suffix, held)
	}
}

// Describe returns a record as the API shows it.
func Describe(r *binding.Record) api.Binding {
	b := api.Binding{
		MAC: r.MAC, Host: r.Host, Switch: r.Switch, Port: r.Port, PortName: r.PortName,
		Addresses: []api.Address{}, Users: []api.User{}, CallsItself: r.CallsItself, Since: r.Since,
	}
	for _, a := range r.Addresses {
		b.Addresses = append(b.Addresses, api.Address{IP: a.IP, Expires: a.Expires})
	}
	for _, u := range r.Users {
		b.Users = append(b.Users, api.User{Name: u.Name, Groups: append([]string{}, u.Groups...), Expires: u.Expires})
	}
	return b
}

// Who returns what an IP address, MAC address, host or user was bound to at a
// time. The zero time asks for the latest.
func (j *Journal) Who(subject string, at time.Time) ([]api.Binding, error) {
	when, found := latest, []api.Binding{}
	if !at.IsZero() {
		when = nanos(at)
	}
	if ip, err := netip.ParseAddr(subject); err == nil {
		return j.holder(found, ipLane(ip), when)
	}
	var err error
	if mac, ok := parseMAC(subject); ok { // it may be a name as well
		if found, err = j.holder(found, macLane(mac), when); err != nil || len(found) > 0 {
			return found, err
		}
	}
	prefix := nameLanes(subject)
	for from, n := prefix, 0; n <= maxHolders; n++ {
		first, err := j.read(from, prefix+end, false, 1)
		if err != nil || len(first) == 0 {
			return found, err
		}
		lane, _, _ := split(first[0].Key)
		if found, err = j.holder(found, lane, when); err != nil {
			return nil, err
		}
		from = lane + end
	}
	return nil, fmt.Errorf("%q has had more than %d MAC addresses; ask about an address", subject, maxHolders)
}

// parseMAC takes twelve hexadecimal digits in any usual grouping.
func parseMAC(text string) (mac packet.MAC, ok bool) {
	groups := strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(":-. ", r) })
	for i, group := range groups {
		if len(groups) == len(mac) && len(group) == 1 {
			groups[i] = "0" + group
		}
	}
	raw, err := hex.DecodeString(strings.Join(groups, ""))
	copy(mac[:], raw)
	return mac, err == nil && len(raw) == len(mac)
}

// holder appends the binding that was in force in a lane, if there was one.
func (j *Journal) holder(found []api.Binding, lane string, at int64) ([]api.Binding, error) {
	earlier, err := j.read(lane, lane+stamp(at)+end, true, laneDepth)
	if err != nil {
		return nil, err
	}
	released := map[string]bool{}
	for _, record := range earlier {
		_, from, mac := split(record.Key)
		c, err := decode(record.Value)
		if err != nil {
			return nil, err
		}
		if released[mac] = released[mac] || c.New == nil; released[mac] {
			continue
		}
		b := Describe(c.New)
		b.From = time.Unix(0, from)
		later, err := j.read(lane+stamp(at)+end, lane+end, false, laneDepth)
		if i := slices.IndexFunc(later, func(c store.Change) bool { return strings.HasSuffix(c.Key, mac) }); i >= 0 {
			_, until, _ := split(later[i].Key)
			b.Until = time.Unix(0, until)
		}
		return append(found, b), err
	}
	return found, nil
}
