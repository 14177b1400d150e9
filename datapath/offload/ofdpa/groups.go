package ofdpa

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/weirswitch/weir/internal/openflow"
)

// This file empties the group table. The ASIC keeps a group while anything
// refers to it, and the agent's own "delete all" stops at the first such group.

// deleteGroups deletes every group that the agent lists, whoever made it. Another
// controller's may form longer chains than Weir's, so it repeats while groups go.
func (a *agent) deleteGroups() error {
	var before []openflow.GroupID
	for {
		ids, err := a.listGroups()
		if err != nil || len(ids) == 0 {
			return err
		}
		if slices.Equal(ids, before) {
			return fmt.Errorf("the OF-DPA agent does not delete group %#x\n  entries of another controller may refer to it: stop that controller, and remove them", ids[0])
		}
		before = ids
		var referring, interfaces []openflow.Appender
		for _, id := range ids {
			if id >= rewriteGroups {
				referring = append(referring, deleteGroup(id))
			} else {
				interfaces = append(interfaces, deleteGroup(id))
			}
		}
		for _, step := range [][]openflow.Appender{referring, interfaces} {
			// A group whose deletion is refused shows in the next list.
			if err := a.do(nil, step...); err != nil && !errors.As(err, new(refusal)) {
				return err
			}
		}
	}
}

// listGroups returns the numbers of the agent's groups, sorted.
func (a *agent) listGroups() (all []openflow.GroupID, _ error) {
	err := a.ask(func(body []byte) error {
		ids, err := groupIDs(body)
		all = append(all, ids...)
		return err
	}, &openflow.Request{Kind: openflow.KindGroups})
	slices.Sort(all)
	return all, err
}

// groupIDs reads one part of a reply that describes groups. It passes over the
// buckets, which hold actions of Broadcom's that the codec does not know.
func groupIDs(body []byte) (ids []openflow.GroupID, _ error) {
	const multipartHeaderLen, groupHeaderLen, idAt = 8, 8, 4
	if len(body) < multipartHeaderLen {
		return nil, openflow.ErrBadLength
	}
	for rest := body[multipartHeaderLen:]; len(rest) > 0; {
		if len(rest) < groupHeaderLen {
			return nil, openflow.ErrBadLength
		}
		length := int(binary.BigEndian.Uint16(rest))
		if length < groupHeaderLen || length > len(rest) {
			return nil, openflow.ErrBadLength
		}
		ids = append(ids, openflow.GroupID(binary.BigEndian.Uint32(rest[idAt:])))
		rest = rest[length:]
	}
	return ids, nil
}
