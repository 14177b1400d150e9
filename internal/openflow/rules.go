package openflow

import (
	"time"

	"github.com/weirswitch/weir/internal/flow"
)

// TableID, GroupID and MeterID are OpenFlow's numbers for those.
type (
	TableID uint8
	GroupID uint32
	MeterID uint32
)

// Special numbers.
const (
	Tables            = 254
	AllTables TableID = 0xff

	MaxGroup  GroupID = 0xffffff00
	AllGroups GroupID = 0xfffffffc
	AnyGroup  GroupID = 0xffffffff

	MaxMeter        MeterID = 0xffff0000
	ControllerMeter MeterID = 0xfffffffe
	AllMeters       MeterID = 0xffffffff

	NoBuffer = 0xffffffff
)

// FlowCommand is what a FlowMod does.
type FlowCommand uint8

// The commands.
const (
	FlowAdd FlowCommand = iota
	FlowModify
	FlowModifyStrict
	FlowDelete
	FlowDeleteStrict
)

// FlowFlags are a rule's options.
type FlowFlags uint16

// The flags.
const (
	SendRemoved FlowFlags = 1 << iota
	CheckOverlap
	ResetCounts
	NoPacketCounts
	NoByteCounts
)

// Instructions is what a rule does, in the order of doing it.
type Instructions struct {
	Meter        MeterID       // 0 for none
	Apply        []flow.Action // nil for none; empty if the instruction is there without actions
	Clear        bool
	Write        []flow.Action // as Apply
	Metadata     uint64
	MetadataMask uint64  // 0 for none
	Goto         TableID // 0 for none
}

// Filter picks rules, for a change or for statistics.
type Filter struct {
	Table              TableID
	Match              flow.Match
	Cookie, CookieMask uint64
	OutPort            flow.Port // 0 or flow.PortAny for any
	OutGroup           GroupID   // AnyGroup for any
}

// FlowMod changes rules. It is never for a buffered frame.
type FlowMod struct {
	Filter
	Command      FlowCommand
	Priority     uint16
	Idle, Hard   uint16 // seconds
	Flags        FlowFlags
	Instructions Instructions
}

// Counts is frames and their bytes.
type Counts struct{ Packets, Bytes uint64 }

// FlowStats describes a rule.
type FlowStats struct {
	Table        TableID
	Priority     uint16
	Idle, Hard   uint16
	Flags        FlowFlags
	Cookie       uint64
	Age          time.Duration
	Match        flow.Match
	Instructions Instructions
	Counts
}

// RemovedReason is why a rule went.
type RemovedReason uint8

// The reasons.
const (
	RemovedIdle RemovedReason = iota
	RemovedHard
	RemovedDelete
	RemovedGroup
)

// FlowRemoved reports a rule that went. Flags and Instructions are not sent.
type FlowRemoved struct {
	FlowStats
	Reason RemovedReason
}

// TableStats describes a table.
type TableStats struct {
	Table            TableID
	Active           uint32
	Lookups, Matches uint64
}

// Command is what a GroupMod or MeterMod does.
type Command uint16

// The commands.
const (
	Add Command = iota
	Modify
	Delete
)

// GroupType is how a group uses its buckets.
type GroupType uint8

// The types.
const (
	GroupAll GroupType = iota
	GroupSelect
	GroupIndirect
	GroupFailover
)

// Bucket is one list of actions in a group.
type Bucket struct {
	Weight     uint16
	WatchPort  flow.Port // flow.PortAny for none
	WatchGroup GroupID   // AnyGroup for none
	Actions    []flow.Action
}

// Group describes a group.
type Group struct {
	ID      GroupID
	Type    GroupType
	Buckets []Bucket
}

// GroupMod changes a group.
type GroupMod struct {
	Command Command
	Group
}

// GroupStats counts a group's use.
type GroupStats struct {
	ID         GroupID
	References uint32
	Age        time.Duration
	Counts
	Buckets []Counts
}

// MeterFlags are a meter's options.
type MeterFlags uint16

// The flags.
const (
	MeterKbps MeterFlags = 1 << iota
	MeterPackets
	MeterBurst
	MeterStatistics
)

// BandType is what a band does above its rate.
type BandType uint16

// The types.
const (
	BandDrop BandType = 1 + iota
	BandRemark
)

// Band is one rate of a meter.
type Band struct {
	Type        BandType
	Rate, Burst uint32
	Precedence  uint8 // to add to the drop precedence, for BandRemark
}

// Meter describes a meter.
type Meter struct {
	ID    MeterID
	Flags MeterFlags
	Bands []Band
}

// MeterMod changes a meter.
type MeterMod struct {
	Command Command
	Meter
}

// MeterStats counts a meter's use.
type MeterStats struct {
	ID    MeterID
	Flows uint32
	Age   time.Duration
	Counts
	Bands []Counts
}

// PacketInReason is why a frame goes to the controller.
type PacketInReason uint8

// The reasons.
const (
	NoMatch PacketInReason = iota
	ByAction
	InvalidTTL
)

// PacketIn is a frame for the controller. It is never buffered, so it is whole.
type PacketIn struct {
	In               flow.Port
	Reason           PacketInReason
	Table            TableID
	Cookie           uint64
	Metadata, Tunnel uint64
	Frame            []byte
}

// PacketOut is a frame from the controller.
type PacketOut struct {
	In      flow.Port
	Actions []flow.Action
	Frame   []byte
}

// PortConfig is what a controller has set on a port.
type PortConfig uint32

// The settings.
const (
	PortDown       PortConfig = 1 << 0
	PortNoReceive  PortConfig = 1 << 2
	PortNoForward  PortConfig = 1 << 5
	PortNoPacketIn PortConfig = 1 << 6
)
