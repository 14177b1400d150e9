package openflow

import "cmp"

const helloBitmap = 1

// Hello opens a connection, and offers version 1.3 only.
type Hello struct{}

// Append appends the message.
func (Hello) Append(b []byte, xid uint32) []byte {
	return begin(b, TypeHello, xid).u16(helloBitmap).u16(8).u32(1 << Version).end(len(b))
}

// CheckHello fails unless a peer's first message agrees on version 1.3.
func CheckHello(m Message) error {
	if m.Type() != TypeHello {
		return ErrIncompatible
	}
	for c := (cursor{rest: m.Body()}); len(c.rest) >= 8; {
		kind, n := c.u16(), int(c.u16())
		if n < 4 || n-4 > len(c.rest) {
			break
		}
		if kind == helloBitmap && n >= 8 {
			return check(c.u32()&(1<<Version) != 0, ErrIncompatible)
		}
		c.take((n+7)&^7 - 4)
	}
	return check(m.Version() >= Version, ErrIncompatible)
}

// Failure is an error message. Data is the start of the request, or for a
// failed hello, text.
type Failure struct {
	Err  Error
	Data []byte
}

// Append appends the message.
func (m *Failure) Append(b []byte, xid uint32) []byte {
	return begin(b, TypeError, xid).u16(m.Err.Type).u16(m.Err.Code).bytes(m.Data[:min(len(m.Data), MaxMessage-12)]).end(len(b))
}

// Decode reads the body.
func (m *Failure) Decode(body []byte) error {
	c := cursor{rest: body}
	m.Err = Error{c.u16(), c.u16()}
	m.Data = c.rest
	return c.enough()
}

// Echo is an echo request or reply.
type Echo struct {
	Reply bool
	Data  []byte
}

// Append appends the message.
func (m *Echo) Append(b []byte, xid uint32) []byte {
	return begin(b, choose(m.Reply, TypeEchoReply, TypeEchoRequest), xid).bytes(m.Data).end(len(b))
}

// Decode reads the body.
func (m *Echo) Decode(body []byte) error {
	m.Data = body
	return nil
}

// MaxExperimenterData is the most that an Experimenter carries.
const MaxExperimenterData = MaxMessage - 16

// Experimenter is a message that OpenFlow leaves to others.
type Experimenter struct {
	ID, Type uint32
	Data     []byte
}

// Append appends the message.
func (m *Experimenter) Append(b []byte, xid uint32) []byte {
	return begin(b, TypeExperimenter, xid).u32(m.ID).u32(m.Type).bytes(m.Data).end(len(b))
}

// Decode reads the body.
func (m *Experimenter) Decode(body []byte) error {
	c := cursor{rest: body}
	m.ID, m.Type = c.u32(), c.u32()
	m.Data = c.rest
	return c.enough()
}

// Capabilities are Weir's: statistics of flows, tables, ports, groups and queues.
const Capabilities = 0x4f

// Features is the answer to a features request.
type Features struct {
	DatapathID        uint64
	Buffers           uint32
	Tables, Auxiliary uint8
	Capabilities      uint32
}

// Append appends the message.
func (m *Features) Append(b []byte, xid uint32) []byte {
	return begin(b, TypeFeaturesReply, xid).u64(m.DatapathID).u32(m.Buffers).u8(m.Tables).u8(m.Auxiliary).pad(2).
		u32(m.Capabilities).pad(4).end(len(b))
}

// Decode reads the body.
func (m *Features) Decode(body []byte) error {
	c := cursor{rest: body}
	*m = Features{c.u64(), c.u32(), c.u8(), c.take(3)[0], uint32(c.u64() >> 32)}
	return c.done()
}

// SwitchConfig is a set-config message, or the answer to a get-config.
type SwitchConfig struct {
	Reply         bool
	DropFragments bool
	MissLen       uint16 // has no effect on a switch without buffers
}

// Append appends the message.
func (m *SwitchConfig) Append(b []byte, xid uint32) []byte {
	return begin(b, choose(m.Reply, TypeGetConfigReply, TypeSetConfig), xid).
		u16(choose[uint16](m.DropFragments, 1, 0)).u16(m.MissLen).end(len(b))
}

// Decode reads the body. It refuses reassembly.
func (m *SwitchConfig) Decode(body []byte) error {
	const maxLen, whole = 0xffe5, 0xffff
	c := cursor{rest: body}
	flags := c.u16()
	m.DropFragments, m.MissLen = flags == 1, c.u16()
	return cmp.Or(c.done(), check(flags <= 1, ErrConfigBadFlags), check(m.MissLen <= maxLen || m.MissLen == whole, ErrConfigBadLength))
}

// TableMod configures a table, for which version 1.3 defines no settings.
type TableMod struct{ Table TableID }

// Decode reads the body.
func (m *TableMod) Decode(body []byte) error {
	const deprecated = 3
	c := cursor{rest: body}
	m.Table = TableID(c.take(4)[0])
	config := c.u32()
	return cmp.Or(c.done(), check(m.Table < Tables || m.Table == AllTables, ErrTableModBadTable), check(config <= deprecated, ErrTableModBadConfig))
}

// Role is a controller's standing with a switch.
type Role uint32

// The roles.
const (
	RoleUnchanged Role = iota
	RoleEqual
	RoleMaster
	RoleSlave
)

func (r Role) String() string { return [...]string{"unchanged", "equal", "master", "slave"}[r] }

// RoleMessage is a role request or reply.
type RoleMessage struct {
	Reply      bool
	Role       Role
	Generation uint64
}

// Append appends the message.
func (m *RoleMessage) Append(b []byte, xid uint32) []byte {
	return begin(b, choose(m.Reply, TypeRoleReply, TypeRoleRequest), xid).u32(uint32(m.Role)).pad(4).u64(m.Generation).end(len(b))
}

// Decode reads the body.
func (m *RoleMessage) Decode(body []byte) error {
	c := cursor{rest: body}
	m.Role, m.Generation = Role(c.u64()>>32), c.u64()
	return cmp.Or(c.done(), check(m.Role <= RoleSlave, ErrBadRole))
}

// Async says which events a controller wants: a bit for each reason, first as
// master or equal and then as slave. It sets them, or answers a get-async.
type Async struct {
	Reply                             bool
	PacketIn, PortStatus, FlowRemoved [2]uint32
}

// DefaultAsync holds until a controller sets its own.
var DefaultAsync = Async{PacketIn: [2]uint32{1<<NoMatch | 1<<ByAction}, PortStatus: [2]uint32{7, 7}, FlowRemoved: [2]uint32{15}}

// Append appends the message.
func (m *Async) Append(b []byte, xid uint32) []byte {
	w := begin(b, choose(m.Reply, TypeGetAsyncReply, TypeSetAsync), xid)
	for _, masks := range [...][2]uint32{m.PacketIn, m.PortStatus, m.FlowRemoved} {
		w = w.u32(masks[0]).u32(masks[1])
	}
	return w.end(len(b))
}

// Decode reads the body.
func (m *Async) Decode(body []byte) error {
	c := cursor{rest: body}
	m.PacketIn, m.PortStatus, m.FlowRemoved = [2]uint32{c.u32(), c.u32()}, [2]uint32{c.u32(), c.u32()}, [2]uint32{c.u32(), c.u32()}
	return c.done()
}
