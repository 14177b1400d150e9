// Package textfile reads the files that people write, whatever their editor
// did to them, and words errors about them.
package textfile

import (
	"encoding/binary"
	"fmt"
	"io"
	"iter"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// MaxSize is the largest file that Read accepts.
const MaxSize = 16 << 20

// Position is a place in a file. Line and Column count from 1; 0 is unknown.
type Position struct {
	File         string
	Line, Column int
}

func (p Position) String() string {
	text := p.File
	for _, n := range []int{p.Line, p.Column} {
		if n > 0 {
			text += ":" + strconv.Itoa(n)
		}
	}
	return text
}

// Errorf makes an error that starts with the position.
func (p Position) Errorf(format string, args ...any) error {
	return &Error{p, fmt.Errorf(format, args...)}
}

// Error is a mistake at a position.
type Error struct {
	At  Position
	Err error
}

func (e *Error) Error() string { return e.At.String() + ": " + e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// Read returns a file's text as Decode does.
func Read(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, MaxSize+1))
	if err != nil {
		return "", err
	}
	return Decode(path, data)
}

// Decode turns UTF-8 or UTF-16, with or without a byte-order mark, into UTF-8
// with \n at the ends of lines. It does not guess at a legacy code page.
func Decode(name string, data []byte) (string, error) {
	if len(data) > MaxSize {
		return "", fmt.Errorf("%s is larger than the limit of %d MiB", name, MaxSize>>20)
	}
	var order binary.ByteOrder
	switch {
	case len(data) < 2 || len(data)%2 != 0:
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		order = binary.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		order = binary.BigEndian
	}
	text := string(data)
	if order != nil {
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		text = string(utf16.Decode(units))
	}
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimPrefix(text, "\ufeff"))
	line := 1
	for _, r := range text {
		if r == utf8.RuneError || r == 0 {
			return "", Position{File: name, Line: line}.Errorf("this is neither UTF-8 nor UTF-16; save the file as UTF-8")
		}
		if r == '\n' {
			line++
		}
	}
	return text, nil
}

// Suggest returns `; did you mean "x"?` if one of the names is close to word.
func Suggest(word string, names iter.Seq[string]) string {
	best, least := "", min(len(word)/3+2, 4)
	for name := range names {
		if len(name) > 64 || len(name)-len(word) > least || len(word)-len(name) > least {
			continue
		}
		if d := distance(strings.ToLower(word), strings.ToLower(name)); d < least || d == least && name < best {
			best, least = name, d
		}
	}
	if best == "" {
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", best)
}

// distance is Levenshtein's.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		corner := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				corner++
			}
			corner, row[j+1] = row[j+1], min(corner, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// Printable escapes what a terminal would act on, for text from the network.
func Printable(text string) string {
	if !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) || r == utf8.RuneError }) {
		return text
	}
	return strconv.Quote(text)
}
