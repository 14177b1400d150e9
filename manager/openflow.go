package manager

import (
	"cmp"
	crand "crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/manager/internal/agent"
)

// DefaultMissRate is OpenFlowConfig's MissRate unless it is set.
const DefaultMissRate = agent.DefaultMissRate

// ControllerStatus describes an OpenFlow connection.
type ControllerStatus = agent.Status

// The admin socket's calls for OpenFlow.
const (
	ShowRules       rpc.Route[rpc.None, []Rule]             = "rules"
	ShowGroups      rpc.Route[rpc.None, []Counted]          = "groups"
	ShowMeters      rpc.Route[rpc.None, []Counted]          = "meters"
	ShowControllers rpc.Route[rpc.None, []ControllerStatus] = "controllers"
)

// Rule describes an OpenFlow rule.
type Rule struct {
	Table    uint8  `json:"table"`
	Priority uint16 `json:"priority"`
	Match    string `json:"match"`
	Actions  string `json:"actions"`
	Cookie   uint64 `json:"cookie"`
	Idle     uint16 `json:"idle_timeout"`
	Hard     uint16 `json:"hard_timeout"`
	Packets  uint64 `json:"packets"`
	Bytes    uint64 `json:"bytes"`
	AgeMS    int64  `json:"age_ms"`
}

// Counted describes a group or a meter.
type Counted struct {
	ID         uint32 `json:"id"`
	Text       string `json:"text"`
	References uint32 `json:"references"`
	Packets    uint64 `json:"packets"`
	Bytes      uint64 `json:"bytes"`
}

// OpenFlowConfig is the settings of `forwarding: openflow`.
type OpenFlowConfig struct {
	Controllers []string `yaml:"controller"`
	Listen      []string `yaml:"listen"`
	DatapathID  string   `yaml:"datapath-id"`
	FailMode    string   `yaml:"fail-mode"`
	KeepRules   bool     `yaml:"keep-rules"`
	TLSKey      string   `yaml:"tls-key"`
	TLSCert     string   `yaml:"tls-cert"`
	TLSCA       string   `yaml:"tls-ca"`
	MissRate    int      `yaml:"miss-rate"`
}

func (c *OpenFlowConfig) targets() (controllers, listeners []agent.Target, err error) {
	parse := func(texts []string, parse func(string) (agent.Target, error)) (list []agent.Target) {
		for i, text := range texts {
			t, failed := parse(text)
			if t.TLS && (c.TLSKey == "" || c.TLSCert == "" || c.TLSCA == "") {
				failed = fmt.Errorf("%s needs --tls-key, --tls-cert and --tls-ca", text)
			} else if slices.Contains(texts[:i], text) {
				failed = fmt.Errorf("%s is named twice", text)
			}
			list, err = append(list, t), cmp.Or(err, failed)
		}
		return list
	}
	controllers, listeners = parse(c.Controllers, agent.ParseController), parse(c.Listen, agent.ParseListener)
	return controllers, listeners, err
}

func (c *OpenFlowConfig) usesSSL() bool {
	controllers, listeners, _ := c.targets() // whose error is checkOpenFlow's to report
	return slices.ContainsFunc(slices.Concat(controllers, listeners), func(t agent.Target) bool { return t.TLS })
}

func (c *Config) checkOpenFlow() error {
	switch {
	case max(len(c.Controllers), len(c.Listen)) > agent.MaxControllers:
		return fmt.Errorf("a switch takes at most %d controllers, and as many addresses to listen on", agent.MaxControllers)
	case c.MissRate < 0:
		return errors.New("miss-rate cannot be negative")
	}
	_, _, err := c.targets()
	_, badID := parseDatapathID(cmp.Or(c.DatapathID, "0"))
	return cmp.Or(err, badID, oneOf("fail-mode", c.FailMode, "secure", "standalone"))
}

func parseDatapathID(text string) (uint64, error) {
	id, err := strconv.ParseUint(strings.ReplaceAll(strings.TrimPrefix(text, "0x"), ":", ""), 16, 64)
	if err != nil {
		return 0, fmt.Errorf("a datapath id is up to 16 hexadecimal digits, not %q", text)
	}
	return id, nil
}

// datapathID is the configured id, or else one that is drawn once and kept.
func (c *Config) datapathID() (uint64, error) {
	if c.DatapathID != "" {
		return parseDatapathID(c.DatapathID)
	}
	path := filepath.Join(c.StateDir, "datapath-id")
	text, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		var id [6]byte // controllers often show the id as an Ethernet address
		_, _ = crand.Read(id[:])
		text = fmt.Appendf(nil, "0000%x\n", id)
		err = statedir.WriteFile(path, text)
	}
	if err != nil {
		return 0, err
	}
	id, err := parseDatapathID(strings.TrimSpace(string(text)))
	if err != nil {
		return 0, fmt.Errorf("%s: %w\n  remove the file, or give --datapath-id", path, err)
	}
	return id, nil
}

// newAgent makes the OpenFlow agent for the stack, which gives the core of the NORMAL port.
func (s *Switch) newAgent(normal datapath.Core) (_ *agent.Agent, err error) {
	c := &s.config
	config := agent.Config{Normal: normal, Standalone: c.FailMode == "standalone", MissRate: c.MissRate, Log: s.log}
	if s.credentials != nil {
		config.DatapathID = s.id.Uint64()
	} else if config.DatapathID, err = c.datapathID(); err != nil {
		return nil, err
	}
	if c.KeepRules {
		config.RulesFile = filepath.Join(c.StateDir, "rules")
	}
	if c.usesSSL() {
		if config.TLS, err = agent.LoadTLS(c.TLSKey, c.TLSCert, c.TLSCA); err != nil {
			return nil, err
		}
	}
	if s.agent, err = agent.New(s.datapath, s.ports, config); err != nil {
		return nil, err
	}
	s.closers, s.collectors = append(s.closers, s.agent.Close), append(s.collectors, s.agent.Collect)
	rpc.Handle(&s.admin, ShowRules, s.rules)
	rpc.Handle(&s.admin, ShowControllers, func(rpc.None) ([]ControllerStatus, error) { return s.agent.Controllers(), nil })
	show(s, ShowGroups, s.groups)
	show(s, ShowMeters, s.meters)
	return s.agent, nil
}

// startOpenFlow listens and calls. A switch that has targets has an agent, by the table of combinations.
func (s *Switch) startOpenFlow() error {
	controllers, listeners, err := s.config.targets()
	if err != nil {
		return err
	}
	for _, t := range listeners {
		if _, err := s.agent.Listen(t); err != nil {
			return err
		}
	}
	for _, t := range controllers {
		if err := s.agent.Connect(t); err != nil {
			return err
		}
	}
	return nil
}

func (s *Switch) rules(rpc.None) ([]Rule, error) {
	list := []Rule{}
	err := s.agent.Rules(func(r *openflow.FlowStats) {
		list = append(list, Rule{
			uint8(r.Table), r.Priority, r.Match.String(), r.Instructions.String(), r.Cookie, r.Idle, r.Hard, r.Packets, r.Bytes, r.Age.Milliseconds(),
		})
	})
	slices.SortFunc(list, func(a, b Rule) int {
		return cmp.Or(cmp.Compare(a.Table, b.Table), cmp.Compare(b.Priority, a.Priority), cmp.Compare(a.Match, b.Match))
	})
	return list, err
}

func (s *Switch) groups() []Counted {
	p, list, counts := s.agent.Pipeline(), []Counted{}, map[openflow.GroupID]openflow.GroupStats{}
	for _, n := range p.GroupStats(openflow.AllGroups) {
		counts[n.ID] = n
	}
	for _, g := range p.Groups() {
		n := counts[g.ID]
		list = append(list, Counted{uint32(g.ID), g.String(), n.References, n.Packets, n.Bytes})
	}
	return list
}

func (s *Switch) meters() []Counted {
	p, list, counts := s.agent.Pipeline(), []Counted{}, map[openflow.MeterID]openflow.MeterStats{}
	for _, n := range p.MeterStats(openflow.AllMeters) {
		counts[n.ID] = n
	}
	for _, m := range p.Meters(openflow.AllMeters) {
		n := counts[m.ID]
		list = append(list, Counted{uint32(m.ID), m.String(), n.Flows, n.Packets, n.Bytes})
	}
	return list
}
