package cli

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/weirswitch/weir/controller"
)

func init() { commands = append(commands, passwdCommand) }

func passwdCommand() *cobra.Command {
	var file string
	var remove bool
	c := &cobra.Command{
		Use:   "passwd -f FILE USER",
		Short: "Set a user's password in a password file",
		Long:  "Set a user's password in a password file.\nAt a terminal it asks twice; otherwise it reads one line from standard input.",
		Args:  cobra.ExactArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			if file == "" {
				return usagef("name the password file with -f")
			}
			if remove {
				return controller.DeleteUser(file, args[0])
			}
			password, err := askPassword(c)
			if err != nil {
				return err
			}
			return controller.SetPassword(file, args[0], password)
		},
	}
	c.Flags().StringVarP(&file, "file", "f", "", "the password file, made if it is missing")
	c.Flags().BoolVar(&remove, "delete", false, "remove the user")
	return c
}

// askPassword gives up on an interrupt, and leaves the terminal as it was.
func askPassword(c *cobra.Command) (string, error) {
	read, fd := readPasswordLine, int(os.Stdin.Fd())
	if state, err := term.GetState(fd); err == nil {
		defer func() { _ = term.Restore(fd, state) }()
		read = func() (string, error) { return promptTwice(fd, c.ErrOrStderr()) }
	}
	var password string
	done := make(chan error, 1)
	go func() {
		var err error
		password, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return password, err
	case <-c.Context().Done():
		return "", errors.New("interrupted; nothing was changed")
	}
}

func readPasswordLine() (string, error) {
	lines := bufio.NewScanner(os.Stdin)
	lines.Scan()
	return lines.Text(), lines.Err()
}

func promptTwice(fd int, out io.Writer) (string, error) {
	var typed [2][]byte
	for i, prompt := range []string{"Password: ", "Again: "} {
		fmt.Fprint(out, prompt)
		var err error
		typed[i], err = term.ReadPassword(fd)
		if fmt.Fprintln(out); err != nil {
			return "", err
		}
	}
	if !bytes.Equal(typed[0], typed[1]) {
		return "", errors.New("the passwords differ; nothing was changed")
	}
	return string(typed[0]), nil
}
