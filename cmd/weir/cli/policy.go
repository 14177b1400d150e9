package cli

import (
	"encoding/json"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/weirswitch/weir/controller"
)

func init() { commands = append(commands, policyCommand) }

// policyFlags are those of every policy command.
type policyFlags struct {
	controller.PolicyFiles
	json bool
}

func policyCommand() *cobra.Command {
	var f policyFlags
	c := &cobra.Command{Use: "policy", Short: "Check and question a policy, without a running controller"}
	c.PersistentFlags().StringVarP(&f.File, "config", "c", "network.yaml", "the network's `file`")
	c.PersistentFlags().StringVar(&f.Enforcement, "enforcement", "", "use this `mode` in place of the file's")
	c.PersistentFlags().BoolVar(&f.json, "json", false, "print JSON, for scripts")

	var services []string
	matrix := &cobra.Command{
		Use:     "matrix [HOST|GROUP|USER@HOST...]",
		Short:   "Print who reaches whom",
		Example: "  weir policy matrix --service http --service tcp/22",
		RunE: func(c *cobra.Command, args []string) error {
			m, err := f.Matrix(args, services)
			if err != nil {
				return err
			}
			return present(c, f.json, m, printPolicyMatrix)
		},
	}
	matrix.Flags().StringSliceVar(&services, "service", nil, "print a table for this `service`; may be repeated (default ip)")

	c.AddCommand(matrix, &cobra.Command{
		Use:   "check",
		Short: "Report errors, failed expect lines and rules that never decide",
		Args:  cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			report, err := f.Check()
			if err != nil {
				return err
			}
			if err := present(c, f.json, report, printPolicyReport); err != nil || len(report.Errors) == 0 {
				return err
			}
			for _, problem := range report.Errors {
				fmt.Fprintln(c.ErrOrStderr(), problem)
			}
			return exitStatus(1)
		},
	}, &cobra.Command{
		Use:     "explain SOURCE DESTINATION SERVICE",
		Short:   "Name the line that decides a flow, and the others that match it",
		Long:    "Name the line that decides a flow, and the others that match it. Each end is [USER@]HOST[/ACCESS-POINT].",
		Example: "  weir policy explain laptop web tcp/80\n  weir policy explain bob@laptop/s1 printer ipp",
		Args:    cobra.ExactArgs(3),
		RunE: func(c *cobra.Command, args []string) error {
			e, err := f.Explain(args[0], args[1], args[2])
			if err != nil {
				return err
			}
			return present(c, f.json, e, printExplanation)
		},
	})
	return c
}

func printPolicyReport(s *sheet, r controller.PolicyReport) {
	for _, warning := range r.Warnings {
		warning.Message = "warning: " + warning.Message
		s.row(warning)
	}
	if r.Incomplete {
		s.row("the search for warnings stopped at its limit; there may be more")
	}
	if len(r.Errors) == 0 {
		fmt.Fprintf(s, "ok: rules %d, expectations met %d, warnings %d\n", r.Rules, r.Expects, len(r.Warnings))
	}
}

func printExplanation(s *sheet, e controller.PolicyExplanation) {
	lines := func(role string, list ...controller.PolicyLine) {
		for _, l := range list {
			where := fmt.Sprintf("%s:%d", l.File, l.Line)
			if l.Layer != "" {
				where += " (layer " + l.Layer + ")"
			}
			s.row("  "+role, where, l.Text)
		}
	}
	for _, c := range e.Cases {
		s.row(fmt.Sprintf("%s -> %s %s: %s", c.Source, c.Destination, c.Traffic, c.Verdict.Text))
		if c.Verdict.Rule == nil {
			s.row("  no rule matches")
		} else {
			lines("decided by", *c.Verdict.Rule)
		}
		lines("also matches", c.Others...)
		lines("for replies", c.Replies...)
	}
	if e.Incomplete {
		s.row("there are more cases; name one host at each end, or a narrower service")
	}
}

func printPolicyMatrix(s *sheet, m controller.PolicyMatrix) {
	row := func(first string, rest []string) {
		cells := []any{first}
		for _, cell := range rest {
			cells = append(cells, cell)
		}
		s.row(cells...)
	}
	for i, table := range m.Tables {
		if i > 0 {
			s.row()
		}
		row(table.Service+`: FROM \ TO`, m.Ends)
		for j, cells := range table.Cells {
			cells[j] = "" // a host reaches itself without the network
			row(m.Ends[j], cells)
		}
	}
	if m.Incomplete {
		s.row("there are more hosts; name the hosts or groups to show")
	}
}

// present prints an answer, as JSON or through text.
func present[T any](c *cobra.Command, asJSON bool, answer T, text func(*sheet, T)) error {
	if asJSON {
		encoder := json.NewEncoder(c.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(answer)
	}
	s := newSheet(c.OutOrStdout())
	text(s, answer)
	return s.Flush()
}
