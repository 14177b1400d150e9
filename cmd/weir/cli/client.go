package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/internal/textfile"
)

// client is a command that calls a running daemon.
type client struct {
	*cobra.Command
	stateDir string
	json     bool
}

// newClient adds the flags that find the daemon, "switch" or "controller".
func newClient(daemon string, c *cobra.Command, run func(c *client, args []string) error) *client {
	self := &client{Command: c}
	c.Flags().StringVar(&self.stateDir, "state-dir", statedir.Default(daemon), "the "+daemon+"'s state `folder`")
	c.RunE = func(_ *cobra.Command, args []string) error { return run(self, args) }
	return self
}

func (c *client) withJSON() *client {
	c.Flags().BoolVar(&c.json, "json", false, "print JSON, for scripts")
	return c
}

func (c *client) socket() rpc.Socket { return statedir.Socket(c.stateDir) }

// ask makes a call and prints the answer, as JSON or through text.
func ask[In, Out any](c *client, route rpc.Route[In, Out], in In, text func(*sheet, Out)) error {
	out, err := rpc.Call(c.Context(), c.socket(), route, in)
	if err != nil {
		return err
	}
	return answer(c, out, text)
}

// answer prints a result, as JSON or through text.
func answer[Out any](c *client, out Out, text func(*sheet, Out)) error {
	if c.json {
		encoder := json.NewEncoder(c.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(out)
	}
	s := newSheet(c.OutOrStdout())
	text(s, out)
	return s.Flush()
}

// sheet prints aligned columns, with no cell able to steer the terminal.
type sheet struct{ *tabwriter.Writer }

func newSheet(w io.Writer) *sheet { return &sheet{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} }

func (s *sheet) row(cells ...any) {
	words := make([]string, len(cells))
	for i, cell := range cells {
		if on, ok := cell.(bool); ok {
			cell = map[bool]string{true: "yes", false: "no"}[on]
		}
		words[i] = cmp.Or(textfile.Printable(fmt.Sprint(cell)), "-")
	}
	fmt.Fprintln(s, strings.Join(words, "\t"))
}

// millis prints a span of milliseconds to the second.
func millis[N int64 | uint32](n N) time.Duration {
	return (time.Duration(n) * time.Millisecond).Round(time.Second)
}

// askEither asks the switch, or the controller on a machine that runs none.
func askEither(c *client, route string, view any) (json.RawMessage, error) {
	if _, err := os.Stat(string(c.socket())); err != nil && !c.Flags().Changed("state-dir") {
		c.stateDir = statedir.Default("controller")
	}
	raw, err := rpc.Call(c.Context(), c.socket(), rpc.Route[rpc.None, json.RawMessage](route), rpc.None{})
	return raw, cmp.Or(err, json.Unmarshal(raw, view))
}
