package yamlfile_test

import (
	"encoding/binary"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/internal/yamlfile"
)

type sample struct {
	Name  string        `yaml:"name"`
	Age   time.Duration `yaml:"ageing"`
	Hosts map[string]struct {
		MAC   packet.MAC `yaml:"mac"`
		Ports []uint16   `yaml:"ports"`
	} `yaml:"hosts"`
}

const good = "name: café\nageing: 2d\nhosts:\n  a: {mac: 020000000001, ports: 80}\n"

func read(data []byte) (s sample, err error) {
	text, err := textfile.Decode("f", data)
	if err == nil {
		err = yamlfile.Decode("f", text, &s)
	}
	return s, err
}

func wide(order binary.AppendByteOrder, text string) (b []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return b
}

func TestEncodingsGiveOneResult(t *testing.T) {
	for i, data := range [][]byte{
		[]byte(good), []byte("\ufeff" + good), []byte(strings.ReplaceAll(good, "\n", "\r\n")), []byte(strings.ReplaceAll(good, "\n", "\r")),
		wide(binary.LittleEndian, "\ufeff"+good), wide(binary.BigEndian, "\ufeff"+good), wide(binary.LittleEndian, good),
	} {
		s, err := read(data)
		if got := fmt.Sprint(s); err != nil || got != "{café 48h0m0s map[a:{02:00:00:00:00:01 [80]}]}" {
			t.Errorf("variant %d: %s, %v", i, got, err)
		}
	}
}

func TestErrorsNameThePlaceAndCause(t *testing.T) {
	for text, want := range map[string]string{
		"aging: 3s":                     `f:1:1: unknown key "aging"; did you mean "ageing"?`,
		"name: a\nname: b":              `f:2:1: "name" was already set on line 1`,
		"ageing: 5":                     `f:1:9: "5" is not a duration`,
		"hosts:\n\ta: {}":               "f:2: this line is indented with a tab",
		"hosts:\n  a: {ports: [70000]}": `f:2:15: "70000" is not a whole number from 0 to 65535`,
		"name:\u00a0a\nageing: 3s":      "f:1: this line has a no-break space",
		"```yaml\nname: a\n```":         "f:1: this line is Markdown",
		"\nname: caf\xe9":               "f:2: this is neither UTF-8",
		"name: a\n---\nname: b":         "f:2: a second YAML document",
	} {
		if _, err := read([]byte(text)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte(good))
	f.Add([]byte("hosts: &x {a: *x}"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := read(data); err != nil && !strings.HasPrefix(err.Error(), "f") {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}

func TestAValueOfTheWrongShapeIsRefused(t *testing.T) {
	var target struct {
		On       bool           `yaml:"on"`
		Small    int8           `yaml:"small"`
		Ratio    float64        `yaml:"ratio"`
		Name     string         `yaml:"name"`
		Age      time.Duration  `yaml:"age"`
		MAC      packet.MAC     `yaml:"mac"`
		ByNumber map[uint8]bool `yaml:"by"`
		Hidden   string         `yaml:"-"`
	}
	if err := yamlfile.Decode("f", "{on: yes, small: 127, age: 0s, by: {255: off}}", &target); err != nil || !target.On || target.ByNumber[255] {
		t.Error(target, err)
	}
	for _, text := range []string{
		"on: maybe", "small: 128", "small: -1", "ratio: 1", "name: [a]", "name: {a: b}", "age: -1s", "age: 65536d", "mac: zz", "mac: [1]",
		"by: 1", "by: [1, on]", "by: {256: on}", "by: {1: on, 1: off}", "by: {1: maybe}", "'-': a", "name: a\n---\n[", "name: [",
	} {
		if yamlfile.Decode("f", text, &target) == nil {
			t.Errorf("%q was accepted", text)
		}
	}
	if yamlfile.Read(filepath.Join(t.TempDir(), "absent"), &target) == nil {
		t.Error("a missing file counts as empty")
	}
}

func TestAliasesCannotExpandAFileWithoutBound(t *testing.T) {
	var target [][]bool
	text := "[&a [" + strings.Repeat("~,", 2048) + "]" + strings.Repeat(",*a", 2048) + "]"
	if err := yamlfile.Decode("f", text, &target); !strings.Contains(fmt.Sprint(err), "expands to more than") {
		t.Error(err)
	}
}
