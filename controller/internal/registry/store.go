package registry

import (
	"cmp"
	"time"

	"github.com/weirswitch/weir/internal/yamlfile"
)

// Storage says where a controller keeps its state. Each replica takes it from its
// own file, when it starts.
type Storage struct {
	Store      string        `yaml:"store"` // empty for the embedded one
	StoreCA    string        `yaml:"store-ca"`
	StoreCert  string        `yaml:"store-cert"`
	StoreKey   string        `yaml:"store-key"`
	StaleAfter time.Duration `yaml:"stale-after"`
}

// ReadStorage reads no more of a network's file than is needed to open its store.
func ReadStorage(path string) (Storage, error) {
	r := Registry{File: defaults()}
	r.At.File = path
	if err := yamlfile.Read(path, &r.File); err != nil {
		return Storage{}, err
	}
	s := r.Storage
	if s.StaleAfter = cmp.Or(s.StaleAfter, 5*time.Second); s.StaleAfter < 2*time.Second || s.StaleAfter > time.Hour {
		return s, r.At.Errorf("stale-after goes from 2s to 1h")
	}
	for _, name := range []*string{&s.StoreCA, &s.StoreCert, &s.StoreKey} {
		if *name != "" {
			*name = r.Path(*name)
		}
	}
	return s, nil
}
