package manager

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/manager/ports"
)

const (
	knownPortsVersion = 1
	maxKnownPorts     = 4096 // beyond it the oldest names go, unless they are ports now
)

// knownPorts are the names that have been ports of the switch with this state directory.
type knownPorts struct {
	Version int      `json:"version"`
	Names   []string `json:"names"` // oldest first
	path    string
	mu      sync.Mutex
}

func readKnownPorts(stateDir string) (*knownPorts, error) {
	k := &knownPorts{path: filepath.Join(stateDir, "ports.json")}
	data, err := os.ReadFile(k.path)
	if errors.Is(err, os.ErrNotExist) {
		k.Version = knownPortsVersion
		return k, nil
	}
	if err == nil {
		err = json.Unmarshal(data, k)
	}
	if err == nil && k.Version != knownPortsVersion {
		err = fmt.Errorf("version %d, and this Weir reads version %d", k.Version, knownPortsVersion)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n  to forget which ports the switch has had, remove that file", k.path, err)
	}
	return k, nil
}

func (k *knownPorts) has(name string) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.Contains(k.Names, name)
}

// remember adds the ports whose interface is there.
func (k *knownPorts) remember(list []ports.Status) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	old, current, before := map[string]bool{}, map[string]bool{}, len(k.Names)
	for _, name := range k.Names {
		old[name] = true
	}
	for _, p := range list {
		current[p.Name] = true
		if p.Present && !old[p.Name] {
			k.Names, old[p.Name] = append(k.Names, p.Name), true
		}
	}
	if len(k.Names) == before {
		return nil
	}
	excess := len(k.Names) - maxKnownPorts
	k.Names = slices.DeleteFunc(k.Names, func(name string) bool {
		if excess <= 0 || current[name] {
			return false
		}
		excess--
		return true
	})
	data, err := json.Marshal(k)
	if err != nil {
		return err
	}
	return statedir.WriteFile(k.path, data)
}
