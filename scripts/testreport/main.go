// Testreport reads the output of go test -json. It prints a line for each
// package and all that a failed or skipped test wrote, and fails if there was one.
package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
)

func main() {
	if !report(os.Stdin, os.Stdout) {
		os.Exit(1)
	}
}

type event struct {
	Action, Package, Test, Output string
	Elapsed                       float64
}

func report(in io.Reader, out io.Writer) (ok bool) {
	var (
		pending = map[string][]event{} // by package: output of tests that have not passed
		blamed  = map[string]bool{}    // packages whose failure a test accounts for
		count   = map[string]int{}     // by action
	)
	for lines := bufio.NewReader(in); ; {
		line, err := lines.ReadBytes('\n')
		if err != nil && len(line) == 0 {
			break
		}
		var e event
		if json.Unmarshal(line, &e) != nil {
			e = event{Action: "build-output", Output: string(line)}
		}
		switch e.Action {
		case "build-output":
			fmt.Fprint(out, e.Output)
		case "output":
			pending[e.Package] = append(pending[e.Package], e)
		case "pass", "fail", "skip":
			// A package's end takes what is left, such as the output of a test that hung.
			pending[e.Package] = slices.DeleteFunc(pending[e.Package], func(o event) bool {
				ended := e.Test == "" || o.Test == e.Test
				if ended && (e.Action == "fail" || e.Action == "skip" && e.Test != "") {
					fmt.Fprint(out, o.Output)
				}
				return ended
			})
			switch {
			case e.Test != "":
				count[e.Action]++
				blamed[e.Package] = blamed[e.Package] || e.Action == "fail"
			case e.Action == "pass":
				fmt.Fprintf(out, "ok  \t%s\t%.1fs\n", e.Package, e.Elapsed)
			case e.Action == "fail" && !blamed[e.Package]:
				count["fail"]++
			}
		}
	}
	fmt.Fprintf(out, "tests: %d passed, %d failed, %d skipped\n", count["pass"], count["fail"], count["skip"])
	return count["fail"]+count["skip"] == 0
}
