package store

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/json"
	"strings"
	"testing"
)

// FuzzBackup compresses its input, to get past the checksum.
func FuzzBackup(f *testing.F) {
	var seed bytes.Buffer
	records := 2
	for _, l := range []line{{Format: Format}, {Key: []byte(statePrefix + "a"), Value: []byte("1")}, {Key: []byte(journalPrefix + "b")}, {Records: &records}} {
		text, _ := json.Marshal(l)
		seed.Write(append(text, '\n'))
		f.Add(bytes.Clone(seed.Bytes()))
	}
	packer, _ := gzip.NewWriterLevel(nil, gzip.NoCompression)
	f.Fuzz(func(t *testing.T, text []byte) {
		var packed bytes.Buffer
		packer.Reset(&packed)
		_, err := packer.Write(text)
		must(t, cmp.Or(err, packer.Close()))
		if _, err := CheckBackup(bytes.NewReader(packed.Bytes()[:packed.Len()-1])); err == nil {
			t.Error("a backup that was cut short passed")
		}
		_ = readBackup(&packed, func(c Change) error {
			if !strings.HasPrefix(c.Key, statePrefix) && !strings.HasPrefix(c.Key, journalPrefix) {
				t.Errorf("a backup may write %q", c.Key)
			}
			return nil
		})
	})
}
