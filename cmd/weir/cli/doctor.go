package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/weirswitch/weir/manager/ports"
)

func init() { commands = append(commands, doctorCommand) }

func doctorCommand() *cobra.Command {
	var asJSON bool
	c := &cobra.Command{
		Use:   "doctor [INTERFACE...]",
		Short: "Check the kernel, privileges and interfaces, and say how to fix them",
		Long:  "Check the kernel, privileges and interfaces, and say how to fix them.\nNothing is changed. The exit status is 1 if a problem would stop the switch.\nName a port of a backend that this program adds as BACKEND/TARGET.",
		RunE: func(c *cobra.Command, names []string) error {
			findings := ports.Doctor(names)
			if err := printFindings(c.OutOrStdout(), findings, asJSON); err != nil {
				return err
			}
			if slices.ContainsFunc(findings, func(f ports.Finding) bool { return f.Level == ports.Problem }) {
				return exitStatus(1)
			}
			return nil
		},
	}
	c.Flags().BoolVar(&asJSON, "json", false, "print JSON, for scripts")
	return c
}

func printFindings(out io.Writer, findings []ports.Finding, asJSON bool) error {
	if asJSON {
		encoder := json.NewEncoder(out)
		encoder.SetIndent("", "  ")
		return encoder.Encode(findings)
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, f := range findings {
		fmt.Fprintf(table, "%s\t%s\t%s\n", f.Level, f.Subject, f.Text)
		if f.Fix != "" {
			fmt.Fprintf(table, "\t\t  %s\n", f.Fix)
		}
	}
	return table.Flush()
}
