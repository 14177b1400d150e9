package policy

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/weirswitch/weir/internal/textfile"
)

// The kinds of token, besides punctuation, which stands for itself.
const (
	tokenEnd    = -1
	tokenWord   = -2
	tokenString = -3
	tokenIf     = -4
	tokenBad    = -5 // its text says why
)

// maxToken keeps messages and the search for suggestions short.
const maxToken = 255

type token struct {
	kind        rune
	text        string
	at          textfile.Position
	offset, end int
	first       bool // on its line
}

func (t token) String() string {
	if t.kind == tokenEnd {
		return "the end of the file"
	}
	return strconv.Quote(t.text)
}

var (
	symbols = map[rune]rune{'∧': '^', '&': '^', '∨': '|', '¬': '!', '~': '!', '⇐': tokenIf, '≤': tokenIf, '←': tokenIf}
	// A word processor may curl either end of a string either way.
	quotes = []string{`"“”„`, `'‘’‚`}
)

// scanner has the next token at hand.
type scanner struct {
	text     string
	offset   int
	at       textfile.Position
	token    token
	previous token
}

// take moves over the characters that f accepts.
func (s *scanner) take(f func(rune) bool) string {
	start := s.offset
	for _, r := range s.text[start:] {
		if !f(r) {
			break
		}
		s.step()
	}
	return s.text[start:s.offset]
}

func (s *scanner) step() rune {
	r, size := utf8.DecodeRuneInString(s.text[s.offset:])
	if s.offset, s.at.Column = s.offset+size, s.at.Column+1; r == '\n' {
		s.at.Line, s.at.Column = s.at.Line+1, 1
	}
	return r
}

func (s *scanner) skip(prefix string) bool {
	found := strings.HasPrefix(s.text[s.offset:], prefix)
	for i := 0; found && i < len(prefix); i++ {
		s.step()
	}
	return found
}

func inWord(r rune) bool {
	return unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("_-./", r)
}

// advance returns the token at hand and reads the next.
func (s *scanner) advance() token {
	for s.take(unicode.IsSpace); s.skip("#"); s.take(unicode.IsSpace) {
		s.take(func(r rune) bool { return r != '\n' })
	}
	t := token{at: s.at, offset: s.offset, first: s.at.Line != s.token.at.Line}
	t.kind, t.text = s.scan()
	if t.end = s.offset; len(t.text) > maxToken {
		t.kind, t.text = tokenBad, fmt.Sprintf("a name has at most %d bytes", maxToken)
	}
	s.previous, s.token = s.token, t
	return s.previous
}

func (s *scanner) scan() (rune, string) {
	if s.offset == len(s.text) {
		return tokenEnd, ""
	} else if word := s.take(inWord); word != "" {
		return tokenWord, word
	} else if s.skip("<=") {
		return tokenIf, "<="
	}
	r := s.step()
	for _, family := range quotes {
		if strings.ContainsRune(family, r) {
			text := s.take(func(r rune) bool { return r != '\n' && !strings.ContainsRune(family, r) })
			if s.offset == len(s.text) || s.text[s.offset] == '\n' {
				return tokenBad, "this quote is not closed on its line"
			}
			s.step()
			return tokenString, text
		}
	}
	if r == '&' || r == '|' {
		s.skip(string(r))
	}
	return cmp.Or(symbols[r], r), string(r)
}

// restOfLine returns the text from the token at hand to a comment or the line's end.
func (s *scanner) restOfLine() string {
	s.offset, s.at = s.token.offset, s.token.at
	text := s.take(func(r rune) bool { return r != '\n' && r != '#' })
	s.advance()
	return text
}
