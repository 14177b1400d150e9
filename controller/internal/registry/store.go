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
	if err := r.checkStorage(); err != nil {
		return Storage{}, err
	}
	s := r.Storage
	for _, name := range []*string{&s.StoreCA, &s.StoreCert, &s.StoreKey} {
		if *name != "" {
			*name = r.Path(*name)
		}
	}
	return s, nil
}

func (r *Registry) checkStorage() error {
	r.StaleAfter = cmp.Or(r.StaleAfter, 5*time.Second)
	if r.StaleAfter < 2*time.Second || r.StaleAfter > time.Hour {
		return r.At.Errorf("stale-after goes from 2s to 1h")
	}
	return nil
}
