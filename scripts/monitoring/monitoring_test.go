// Package monitoring holds a Grafana dashboard and Prometheus alert rules.
package monitoring

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func read(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestEveryNamedMetricExists(t *testing.T) {
	reported, report := map[string]bool{}, regexp.MustCompile(`\.(?:Counter|Gauge|Flag|Seconds)\("(\w+)"`)
	if err := filepath.WalkDir("../..", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
			for _, m := range report.FindAllSubmatch(read(t, path), -1) {
				reported["weir_"+string(m[1])] = true
			}
		}
		if errors.Is(err, fs.ErrNotExist) { // a build's output may come and go
			return nil
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	for _, file := range []string{"alerts.yaml", "dashboard.json", "../../docs/monitoring.md"} {
		names := regexp.MustCompile(`weir_\w+`).FindAllString(string(read(t, file)), -1)
		if missing := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return reported[name] }); len(names) == 0 || len(missing) > 0 {
			t.Errorf("%s names %d metrics, and nothing reports %v", file, len(names), missing)
		}
	}
	if !json.Valid(read(t, "dashboard.json")) {
		t.Error("the dashboard is not JSON")
	}
}
