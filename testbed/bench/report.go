package bench

import (
	"fmt"
	"io"
	"text/tabwriter"
	"time"
)

const reportVersion = 1

// Report is the outcome of Run. Its JSON form is that of weir bench --json.
type Report struct {
	Version int      `json:"version"`
	Size    int      `json:"size"`
	Flows   int      `json:"flows"`
	Seconds float64  `json:"seconds"`
	Runs    int      `json:"runs"`
	Results []Result `json:"results"`
}

// Result is one contender's figures. A ratio is 0 if the other was not measured.
type Result struct {
	Contender       string        `json:"contender"`
	FramesPerSecond float64       `json:"frames_per_second"` // the median of Rates
	Rates           []float64     `json:"rates"`
	VersusBridge    float64       `json:"versus_bridge,omitzero"`
	VersusOVS       float64       `json:"versus_ovs,omitzero"`
	Lost            int           `json:"lost"` // in all runs
	LatencyMedian   time.Duration `json:"latency_median_ns"`
	LatencyP99      time.Duration `json:"latency_p99_ns"`
}

func (r Report) compare() {
	versus := func(name string, rate float64) float64 {
		for _, other := range r.Results {
			if other.Contender == name && other.FramesPerSecond > 0 {
				return rate / other.FramesPerSecond
			}
		}
		return 0
	}
	for i := range r.Results {
		result := &r.Results[i]
		result.VersusBridge, result.VersusOVS = versus("bridge", result.FramesPerSecond), versus("ovs", result.FramesPerSecond)
	}
}

// WriteTable writes the report for people.
func (r Report) WriteTable(w io.Writer) error {
	cell := func(format string, value float64) string {
		if value == 0 {
			return "-"
		}
		return fmt.Sprintf(format, value)
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "one core; frame size %d, flows %d, runs %d of %gs\n\n", r.Size, r.Flows, r.Runs, r.Seconds)
	fmt.Fprintln(table, "CONTENDER\tMFRAMES/S\tVS BRIDGE\tVS OVS\tLOST\tLATENCY\t99TH PERCENTILE")
	for _, c := range r.Results {
		fmt.Fprintf(table, "%s\t%.2f\t%s\t%s\t%d\t%s\t%s\n", c.Contender, c.FramesPerSecond/1e6,
			cell("%.2fx", c.VersusBridge), cell("%.2fx", c.VersusOVS), c.Lost,
			cell("%.2f µs", c.LatencyMedian.Seconds()*1e6), cell("%.2f µs", c.LatencyP99.Seconds()*1e6))
	}
	return table.Flush()
}
