package cli

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func init() { commands = append(commands, manualCommand) }

func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual FOLDER",
		Short:  "Write a man page for each command",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			return writeManual(args[0], c.Root())
		},
	}
}

func writeManual(dir string, c *cobra.Command) error {
	for _, child := range c.Commands() {
		if !child.IsAvailableCommand() {
			continue
		}
		if err := writeManual(dir, child); err != nil {
			return err
		}
	}
	return os.WriteFile(filepath.Join(dir, pageName(c)+".1"), []byte(manPage(c)), 0o644)
}

func pageName(c *cobra.Command) string { return strings.ReplaceAll(c.CommandPath(), " ", "-") }

func manPage(c *cobra.Command) string {
	var page, options, children strings.Builder
	section := func(title, body string) {
		if body != "" {
			fmt.Fprintf(&page, ".SH %s\n%s\n", title, strings.TrimSuffix(body, "\n"))
		}
	}
	option := func(f *pflag.Flag) { options.WriteString(manOption(f)) }
	c.LocalFlags().VisitAll(option)
	c.InheritedFlags().VisitAll(option)
	for _, child := range c.Commands() {
		if child.IsAvailableCommand() {
			fmt.Fprintf(&children, ".TP\n.BR %s (1)\n%s\n", roff(pageName(child)), roff(child.Short))
		}
	}
	synopsis := c.UseLine()
	if c.HasAvailableSubCommands() {
		synopsis = c.CommandPath() + " COMMAND"
	}

	fmt.Fprintf(&page, ".TH %s 1 \"\" Weir \"Weir Manual\"\n.nh\n.ad l\n", roff(strings.ToUpper(pageName(c))))
	section("NAME", roff(pageName(c)+" - "+c.Short))
	section("SYNOPSIS", roff(synopsis))
	section("DESCRIPTION", roff(cmp.Or(c.Long, c.Short+".")))
	section("COMMANDS", children.String())
	section("OPTIONS", options.String())
	if c.HasExample() {
		section("EXAMPLES", ".nf\n"+roff(c.Example)+"\n.fi")
	}
	if c.HasParent() {
		section("SEE ALSO", ".BR "+roff(pageName(c.Parent()))+" (1)")
	}
	return page.String()
}

func manOption(f *pflag.Flag) string {
	if f.Hidden {
		return ""
	}
	name := "--" + f.Name
	if f.Shorthand != "" {
		name = "-" + f.Shorthand + ", " + name
	}
	value, usage := pflag.UnquoteUsage(f)
	switch f.DefValue {
	case "", "0", "0s", "false", "[]":
	default:
		usage += " (default " + f.DefValue + ")"
	}
	return fmt.Sprintf(".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(name), roff(value), roff(usage))
}

var (
	roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`)
	roffRequest = regexp.MustCompile(`(?m)^\.`)
)

// roff makes text print as it is.
func roff(text string) string { return roffRequest.ReplaceAllString(roffEscapes.Replace(text), `\&.`) }
