package openflow

import "fmt"

// Error is an OpenFlow error. Errors compare with ==.
type Error struct{ Type, Code uint16 }

var errorTypes = [...]string{
	"hello failed",
	"bad request",
	"bad action",
	"bad instruction",
	"bad match",
	"flow-mod failed",
	"group-mod failed",
	"port-mod failed",
	"table-mod failed",
	"queue operation failed",
	"set-config failed",
	"role request failed",
	"meter-mod failed",
	"table features failed",
}

var errorTexts = map[Error]string{}

func newError(kind, code uint16, text string) Error {
	errorTexts[Error{kind, code}] = text
	return Error{kind, code}
}

func (e Error) Error() string {
	if text, ok := errorTexts[e]; ok {
		return errorTypes[e.Type] + ": " + text
	}
	if int(e.Type) < len(errorTypes) {
		return fmt.Sprintf("%s: code %d", errorTypes[e.Type], e.Code)
	}
	return fmt.Sprintf("OpenFlow error of type %d, code %d", e.Type, e.Code)
}

// The errors that Weir sends, by type.
var (
	ErrIncompatible = newError(0, 0, "no common version")

	ErrBadVersion          = newError(1, 0, "version not supported")
	ErrBadType             = newError(1, 1, "message type not supported")
	ErrBadMultipart        = newError(1, 2, "multipart type not supported")
	ErrBadExperimenter     = newError(1, 3, "experimenter not supported")
	ErrBadExperimenterType = newError(1, 4, "experimenter type not supported")
	ErrNotPermitted        = newError(1, 5, "not permitted")
	ErrBadLength           = newError(1, 6, "wrong length")
	ErrBufferUnknown       = newError(1, 8, "no such buffer")
	ErrBadTable            = newError(1, 9, "no such table")
	ErrIsSlave             = newError(1, 10, "the controller is a slave")
	ErrBadPort             = newError(1, 11, "invalid port")
	ErrBadPacket           = newError(1, 12, "invalid frame")
	ErrMultipartOverflow   = newError(1, 13, "request in too many parts")

	ErrBadActionType         = newError(2, 0, "unknown type")
	ErrBadActionLength       = newError(2, 1, "wrong length")
	ErrBadActionExperimenter = newError(2, 2, "experimenter not supported")
	ErrBadOutPort            = newError(2, 4, "invalid output port")
	ErrBadArgument           = newError(2, 5, "bad argument")
	ErrTooManyActions        = newError(2, 7, "too many actions")
	ErrBadQueue              = newError(2, 8, "no such queue")
	ErrBadOutGroup           = newError(2, 9, "no such group")
	ErrMatchInconsistent     = newError(2, 10, "inconsistent with the match")
	ErrBadSetType            = newError(2, 13, "the field cannot be set")
	ErrBadSetLength          = newError(2, 14, "wrong length of a set-field")
	ErrBadSetArgument        = newError(2, 15, "bad value in a set-field")

	ErrUnknownInstruction         = newError(3, 0, "unknown type")
	ErrUnsupportedInstruction     = newError(3, 1, "not supported or repeated")
	ErrBadGotoTable               = newError(3, 2, "invalid next table")
	ErrBadInstructionExperimenter = newError(3, 5, "experimenter not supported")
	ErrBadInstructionLength       = newError(3, 7, "wrong length")

	ErrBadMatchType    = newError(4, 0, "type not supported")
	ErrBadMatchLength  = newError(4, 1, "wrong length")
	ErrBadWildcards    = newError(4, 5, "value has bits outside its mask")
	ErrBadField        = newError(4, 6, "field not supported")
	ErrBadValue        = newError(4, 7, "value out of range")
	ErrBadMask         = newError(4, 8, "mask not supported")
	ErrBadPrerequisite = newError(4, 9, "a prerequisite is missing")
	ErrDuplicateField  = newError(4, 10, "a field is repeated")

	ErrFlowTableFull  = newError(5, 1, "table full")
	ErrFlowBadTable   = newError(5, 2, "no such table")
	ErrFlowOverlap    = newError(5, 3, "overlaps another rule")
	ErrFlowBadCommand = newError(5, 6, "unknown command")
	ErrFlowBadFlags   = newError(5, 7, "unknown flags")

	ErrGroupExists         = newError(6, 0, "the group exists")
	ErrInvalidGroup        = newError(6, 1, "invalid group")
	ErrWeightUnsupported   = newError(6, 2, "weights not supported")
	ErrOutOfGroups         = newError(6, 3, "too many groups")
	ErrOutOfBuckets        = newError(6, 4, "too many buckets")
	ErrChainingUnsupported = newError(6, 5, "chain not supported")
	ErrGroupLoop           = newError(6, 7, "the groups would loop")
	ErrUnknownGroup        = newError(6, 8, "no such group")
	ErrChainedGroup        = newError(6, 9, "another group uses it")
	ErrGroupBadType        = newError(6, 10, "unknown type")
	ErrGroupBadCommand     = newError(6, 11, "unknown command")
	ErrBadBucket           = newError(6, 12, "bad bucket")
	ErrBadWatch            = newError(6, 13, "bad watch port or group")

	ErrPortModBadPort      = newError(7, 0, "no such port")
	ErrPortModBadAddress   = newError(7, 1, "wrong hardware address")
	ErrPortModBadConfig    = newError(7, 2, "unknown settings")
	ErrPortModBadAdvertise = newError(7, 3, "features cannot be advertised")

	ErrTableModBadTable  = newError(8, 0, "no such table")
	ErrTableModBadConfig = newError(8, 1, "unknown settings")

	ErrQueueBadPort  = newError(9, 0, "no such port")
	ErrQueueBadQueue = newError(9, 1, "no such queue")

	ErrConfigBadFlags  = newError(10, 0, "flags not supported")
	ErrConfigBadLength = newError(10, 1, "invalid length")

	ErrRoleStale = newError(11, 0, "stale generation")
	ErrBadRole   = newError(11, 2, "unknown role")

	ErrMeterExists       = newError(12, 1, "the meter exists")
	ErrInvalidMeter      = newError(12, 2, "invalid meter")
	ErrUnknownMeter      = newError(12, 3, "no such meter")
	ErrMeterBadCommand   = newError(12, 4, "unknown command")
	ErrMeterBadFlags     = newError(12, 5, "bad flags")
	ErrMeterBadRate      = newError(12, 6, "bad rate")
	ErrMeterBadBand      = newError(12, 8, "band not supported")
	ErrMeterBadBandValue = newError(12, 9, "bad value in a band")
	ErrOutOfMeters       = newError(12, 10, "too many meters")
	ErrOutOfBands        = newError(12, 11, "too many bands")

	ErrTableFeaturesFixed = newError(13, 5, "the features cannot be changed")
)
