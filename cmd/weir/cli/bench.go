package cli

import (
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/weirswitch/weir/testbed/bench"
	"github.com/weirswitch/weir/testbed/traffic"
)

func init() { commands = append(commands, benchCommand) }

func benchCommand() *cobra.Command {
	var options bench.Options
	var asJSON bool
	command := &cobra.Command{
		Use:   "bench [CONTENDER...]",
		Short: "Measure Weir's rate and latency beside other switches",
		Long: "Measure each contender on one core, with frames that circle through it in\n" +
			"network namespaces of their own. Needs root. The default is all contenders:\n",
		Example: "  weir bench\n  weir bench bridge weir --size 1514 --flows 10000 --json",
		RunE: func(c *cobra.Command, names []string) (err error) {
			options.Contenders = names
			if err := options.Check(); err != nil {
				return usageError{err}
			}
			if options.Weir, err = os.Executable(); err != nil {
				return err
			}
			report, err := bench.Run(c.Context(), options, c.ErrOrStderr())
			if err != nil {
				return err
			}
			if !asJSON {
				return report.WriteTable(c.OutOrStdout())
			}
			encoder := json.NewEncoder(c.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encoder.Encode(report)
		},
	}
	for name, about := range bench.Contenders() {
		command.Long += fmt.Sprintf("\n  %-12s %s", name, about)
		command.ValidArgs = append(command.ValidArgs, cobra.CompletionWithDesc(name, about))
	}
	flags := command.Flags()
	flags.IntVar(&options.Size, "size", traffic.MinSize, "frame length in bytes, without the frame check sequence")
	flags.IntVar(&options.Flows, "flows", 1, "distinct pairs of UDP ports, visited in turn")
	flags.DurationVar(&options.Time, "time", time.Second, "length of one run")
	flags.IntVar(&options.Runs, "runs", 3, "runs for each contender; the median counts")
	flags.BoolVar(&asJSON, "json", false, "print JSON")
	return command
}
