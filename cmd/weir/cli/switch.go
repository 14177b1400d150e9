package cli

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/internal/yamlfile"
	"github.com/weirswitch/weir/manager"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/switchcore/learning"
)

func init() { commands = append(commands, switchCommand) }

func switchCommand() *cobra.Command {
	var (
		flagged manager.Config
		file    string
		logs    logging
	)
	c := &cobra.Command{
		Use:   "switch [flags] INTERFACE[=NUMBER]...",
		Short: "Run a switch on these interfaces",
		Example: `  weir switch eth1 eth2
  weir switch -c /etc/weir/switch.yaml`,
		ValidArgsFunction: completeInterfaces,
		RunE: func(c *cobra.Command, args []string) error {
			if len(args) == 0 && file == "" && c.Flags().NFlag() == 0 {
				return usagef("name the interfaces to switch between, as in: weir switch eth1 eth2")
			}
			if err := checkStrayWords(c, args); err != nil {
				return err
			}
			config, err := loadSwitch(c, file, flagged, args)
			if err != nil {
				return err
			}
			log, signals := logs.logger(c), hangups()
			s, err := manager.Start(config, log)
			if err != nil {
				return err
			}
			load := func() (manager.Config, error) {
				// An editor or a full disk may leave a file blank, which would take away every VLAN and chain.
				if text, err := textfile.Read(file); err == nil && strings.TrimSpace(text) == "" {
					return manager.Config{}, fmt.Errorf("%s is empty; to take back every setting, write {} in it", file)
				}
				return loadSwitch(c, file, flagged, args)
			}
			s.ServeReloads(load)
			serve(c.Context(), signals, log, func() error {
				config, err := load()
				if err != nil {
					return err
				}
				return s.Reload(config)
			})
			return s.Close()
		},
	}
	c.Flags().StringVarP(&file, "config", "c", "", "read settings from this YAML `file`; flags win, and weir reload or SIGHUP reads it again")
	switchFlags(c.Flags(), &flagged)
	logs.flags(c)
	c.Flags().VisitAll(func(f *pflag.Flag) {
		if f.Value.Type() == "bool" {
			f.Value = onOffFlag{f.Value}
		}
	})
	return c
}

// onOffFlag lets a flag without an argument take the words that its key takes, as in --stp=off.
type onOffFlag struct{ pflag.Value }

func (f onOffFlag) Set(text string) error {
	if on, err := yamlfile.ParseBool(text); err == nil {
		text = strconv.FormatBool(on)
	}
	return f.Value.Set(text)
}

// IsBoolFlag keeps the default out of the help.
func (onOffFlag) IsBoolFlag() bool { return true }

// checkStrayWords refuses --stp off, which would turn the flag on and name an interface.
func checkStrayWords(c *cobra.Command, args []string) (err error) {
	for _, arg := range args {
		if _, notWord := yamlfile.ParseBool(arg); notWord != nil {
			continue
		}
		if _, missing := net.InterfaceByName(arg); missing == nil {
			continue
		}
		c.Flags().Visit(func(f *pflag.Flag) {
			if f.Value.Type() == "bool" {
				err = usagef("%q is no interface, and --%s takes no separate word; write --%[2]s=%[1]s", arg, f.Name)
			}
		})
	}
	return err
}

// loadSwitch reads and checks the settings. A fault that the command line has without the
// file too is bad usage.
func loadSwitch(c *cobra.Command, file string, flagged manager.Config, args []string) (manager.Config, error) {
	complete := func(config *manager.Config) error {
		if config.Given == nil {
			config.Given = yamlfile.Given{}
		}
		c.Flags().Visit(func(f *pflag.Flag) { config.Given[f.Name] = yamlfile.At{} })
		if err := addNamedPorts(config, args); err != nil {
			return err
		}
		return config.Check()
	}
	config, err := overlay(c, file, flagged)
	if err != nil {
		return config, err
	}
	err = complete(&config)
	if err != nil && fmt.Sprint(complete(&flagged)) == err.Error() {
		return config, usageError{err}
	}
	return config, err
}

func switchFlags(f *pflag.FlagSet, c *manager.Config) {
	f.StringVar(&c.Forwarding, "forwarding", "", "how to decide: learning, fabric, or openflow (the default with --controller, --listen or --join)")
	f.StringVar(&c.StateDir, "state-dir", statedir.Default("switch"), "`folder` for the admin socket and saved state")
	f.StringVar(&c.Backend, "backend", "auto", "how to reach the ports: "+strings.Join(ports.Backends(), ", "))
	f.TextVar(&c.ZeroCopy, "zero-copy", ports.ZeroCopyAuto, "let cards write straight into AF_XDP's buffers; auto does while the kernel path is off: `auto|on|off`")
	f.TextVar(&c.KernelPath, "kernel-path", manager.OnOff(true), "forward known flows inside the kernel: `on|off`")
	f.TextVar(&c.CPUs, "cpus", manager.CPUList(""), "pin one worker to each CPU of this `list`, such as 1,4-7")
	f.IntVar(&c.Workers, "workers", 0, "number of workers (default: half the CPUs, at most 4)")
	f.BoolVar(&c.BusyPoll, "busy-poll", false, "let workers spin rather than sleep, for the lowest latency")
	f.IntVar(&c.Flows, "flows", datapath.DefaultFlows, "size of the flow table")
	f.DurationVar(&c.FlowIdle, "flow-idle", 10*time.Second, "time after which an unused flow leaves the table")
	f.StringVar(&c.Metrics, "metrics", "", "serve Prometheus metrics on this `address`; a bare port means loopback")
	f.DurationVar(&c.Ageing, "ageing", learning.DefaultAgeing, "time after which a silent address is forgotten")
	f.IntVar(&c.AddressLimit, "address-limit", learning.DefaultAddressLimit, "most addresses to learn on one port")
	openFlowFlags(f, &c.OpenFlowConfig)
	joinFlags(f, &c.JoinConfig)
	fabricFlags(f, &c.FabricConfig)
	stpFlags(f, &c.STPConfig)
	offloadFlags(f, &c.OffloadConfig)
}

// addNamedPorts puts the command line's ports first, with any settings that the
// file has for them.
func addNamedPorts(config *manager.Config, args []string) error {
	rest := slices.Clone(config.Ports)
	config.Ports = config.Ports[:0:0] // which keeps "ports: []" apart from no such key
	for _, arg := range args {
		var p manager.PortConfig
		if err := p.UnmarshalText([]byte(arg)); err != nil {
			return err
		}
		if i := slices.IndexFunc(rest, func(other manager.PortConfig) bool { return other.Name == p.Name }); i >= 0 {
			rest[i].Number = cmp.Or(p.Number, rest[i].Number)
			p, rest = rest[i], slices.Concat(rest[:i], rest[i+1:])
		}
		config.Ports = append(config.Ports, p)
	}
	config.Ports = append(config.Ports, rest...)
	return nil
}

func completeInterfaces(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	devices, _ := net.Interfaces()
	for _, device := range devices {
		if device.Flags&net.FlagLoopback == 0 {
			names = append(names, device.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
