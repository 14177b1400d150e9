// Package yamlfile reads YAML into structs strictly. An unknown or repeated key
// is an error, and every error gives its line and column.
package yamlfile

import (
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"io"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/weirswitch/weir/internal/textfile"
)

// maxNodes bounds what aliases may expand a file to.
const maxNodes = 4 << 20

// At, as the type of a struct's field, receives the place of that struct in the
// file, for errors that are found later.
type At = textfile.Position

// Given, as the type of a struct's field of that name, receives the keys that the file sets
// in that struct, with their places. It tells a key that is set to its default from one left out.
type Given map[string]At

// Read decodes the file at path into the struct that target points to.
// Fields that the file does not set keep their values.
func Read[T any](path string, target *T) error {
	text, err := textfile.Read(path)
	if err != nil {
		return err
	}
	return Decode(path, text, target)
}

var syntaxError = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)

// Decode is Read for text in memory.
func Decode[T any](name, text string, target *T) error {
	var root, second yaml.Node
	parser := yaml.NewDecoder(strings.NewReader(text))
	err := parser.Decode(&root)
	if errors.Is(err, io.EOF) {
		return nil
	}
	if err == nil {
		if err = parser.Decode(&second); err == nil {
			return At{File: name, Line: second.Line}.Errorf("a second YAML document starts here; remove the ---")
		}
	}
	if !errors.Is(err, io.EOF) {
		return explain(name, text, err)
	}
	d := decoder{file: name}
	return d.decode(root.Content[0], reflect.ValueOf(target).Elem())
}

func explain(name, text string, err error) error {
	for i, line := range strings.Split(text, "\n") {
		rest, _, _ := strings.Cut(strings.TrimLeft(line, " "), "#")
		switch at := (At{File: name, Line: i + 1}); {
		case strings.HasPrefix(rest, "\t") && strings.TrimSpace(line) != "":
			return at.Errorf("this line is indented with a tab; YAML needs spaces")
		case strings.HasPrefix(rest, "\u00a0") || strings.Contains(rest, ":\u00a0"):
			return at.Errorf("this line has a no-break space, as text copied from a web page may; type an ordinary space")
		case strings.HasPrefix(line, "```"):
			return at.Errorf("this line is Markdown, not YAML; remove it")
		}
	}
	at := At{File: name}
	if found := syntaxError.FindStringSubmatch(err.Error()); found != nil {
		at.Line, _ = strconv.Atoi(found[1])
	}
	return at.Errorf("%s", syntaxError.ReplaceAllString(err.Error(), ""))
}

type decoder struct {
	file  string
	nodes int
}

func (d *decoder) at(n *yaml.Node) At { return At{File: d.file, Line: n.Line, Column: n.Column} }

func (d *decoder) decode(n *yaml.Node, v reflect.Value) error {
	if d.nodes++; d.nodes > maxNodes {
		return d.at(n).Errorf("the file expands to more than %d values", maxNodes)
	}
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if v.Kind() == reflect.Pointer {
		if v.IsNil() {
			v.Set(reflect.New(v.Type().Elem()))
		}
		v = v.Elem()
	}
	if v.Kind() == reflect.Struct {
		if field := v.FieldByName("At"); field.IsValid() && field.Type() == reflect.TypeFor[At]() {
			field.Set(reflect.ValueOf(d.at(n)))
		}
	}
	if n.Tag == "!!null" {
		return nil
	}
	reader, isText := v.Addr().Interface().(encoding.TextUnmarshaler)
	switch {
	case isText && n.Kind == yaml.ScalarNode:
		if err := reader.UnmarshalText([]byte(n.Value)); err != nil {
			return d.at(n).Errorf("%w", err)
		}
		return nil
	case v.Kind() == reflect.Struct && len(keys(v)) > 0, v.Kind() == reflect.Map:
		return d.mapping(n, v)
	case v.Kind() == reflect.Slice && !isText:
		return d.list(n, v)
	case n.Kind != yaml.ScalarNode:
		return d.at(n).Errorf("expected a single value here")
	}
	if want := scalar(n.Value, v); want != "" {
		return d.at(n).Errorf("%q is not %s", n.Value, want)
	}
	return nil
}

// list also takes a single value for a list of one.
func (d *decoder) list(n *yaml.Node, v reflect.Value) error {
	items := n.Content
	if n.Kind != yaml.SequenceNode {
		items = []*yaml.Node{n}
	}
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		if err := d.decode(item, v.Index(i)); err != nil {
			return err
		}
	}
	return nil
}

// Keys maps a struct's YAML keys to its fields, embedded ones included.
func Keys[T any](target *T) map[string]reflect.Value { return keys(reflect.ValueOf(target).Elem()) }

func keys(v reflect.Value) map[string]reflect.Value {
	found := map[string]reflect.Value{}
	for info, field := range v.Fields() {
		if name, _, _ := strings.Cut(info.Tag.Get("yaml"), ","); name != "" && name != "-" {
			found[name] = field
		} else if info.Anonymous && field.Kind() == reflect.Struct {
			maps.Copy(found, keys(field))
		}
	}
	return found
}

func (d *decoder) mapping(n *yaml.Node, v reflect.Value) error {
	if n.Kind != yaml.MappingNode {
		return d.at(n).Errorf("expected lines of the form key: value here")
	}
	var fields map[string]reflect.Value
	if v.Kind() == reflect.Struct {
		fields = keys(v)
	} else if v.IsNil() {
		v.Set(reflect.MakeMap(v.Type()))
	}
	seen := map[string]int{}
	for pair := range slices.Chunk(n.Content, 2) {
		key, value := pair[0], pair[1]
		if line, twice := seen[key.Value]; twice {
			return d.at(key).Errorf("%q was already set on line %d", key.Value, line)
		}
		seen[key.Value] = key.Line
		var err error
		if field, ok := fields[key.Value]; ok {
			noteGiven(v, key.Value, d.at(key))
			err = d.decode(value, field)
		} else if fields != nil {
			hint := cmp.Or(textfile.Suggest(key.Value, maps.Keys(fields)), "; the keys here are "+strings.Join(slices.Sorted(maps.Keys(fields)), ", "))
			err = d.at(key).Errorf("unknown key %q%s", key.Value, hint)
		} else {
			k, element := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
			err = cmp.Or(d.decode(key, k), d.decode(value, element))
			v.SetMapIndex(k, element)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func noteGiven(v reflect.Value, key string, at At) {
	if field := v.FieldByName("Given"); field.IsValid() && field.Type() == reflect.TypeFor[Given]() {
		if field.IsNil() {
			field.Set(reflect.ValueOf(Given{}))
		}
		field.SetMapIndex(reflect.ValueOf(key), reflect.ValueOf(at))
	}
}

// scalar stores text in v, or says what it should have been.
func scalar(text string, v reflect.Value) (want string) {
	var err error
	switch {
	case v.Type() == reflect.TypeFor[time.Duration]():
		var span time.Duration
		span, err = ParseDuration(text)
		v.SetInt(int64(span))
		want = "a duration such as 500ms, 30s, 12h or 7d"
	case v.Kind() == reflect.String:
		v.SetString(text)
	case v.Kind() == reflect.Bool:
		var on bool
		on, err = ParseBool(text)
		v.SetBool(on)
		want = "on or off"
	case v.CanInt():
		var n uint64
		n, err = strconv.ParseUint(text, 10, v.Type().Bits()-1)
		v.SetInt(int64(n))
		want = "a whole number, 0 or more"
	case v.CanUint():
		var n uint64
		n, err = strconv.ParseUint(text, 10, v.Type().Bits())
		v.SetUint(n)
		want = fmt.Sprintf("a whole number from 0 to %d", uint64(1)<<v.Type().Bits()-1)
	default:
		return "expected here"
	}
	if err == nil {
		return ""
	}
	return want
}

// ParseBool reads on, yes or true, and off, no or false, in any case.
func ParseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "on", "yes", "true":
		return true, nil
	case "off", "no", "false":
		return false, nil
	}
	return false, fmt.Errorf("%q is not on or off", text)
}

// ParseDuration reads Go's durations that are not negative, and whole days
// such as 7d.
func ParseDuration(text string) (time.Duration, error) {
	if days, err := strconv.ParseUint(strings.TrimSuffix(text, "d"), 10, 16); err == nil && strings.HasSuffix(text, "d") {
		return time.Duration(days) * 24 * time.Hour, nil
	}
	span, err := time.ParseDuration(text)
	if span < 0 {
		return 0, fmt.Errorf("%s is negative", text)
	}
	return span, err
}
