package textfile

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"
	"unsafe"
)

// One row must fit in memory. These limits leave room for a colour picture of 800 by 800 pixels, as
// numpy.savetxt writes it.
const (
	maxRowSize = 64 << 20
	// MaxCells limits the cells of a row.
	MaxCells = 1 << 21
)

// ErrTooWide says that a row has more than MaxCells.
var ErrTooWide = fmt.Errorf("the row has more than the limit of %d cells", MaxCells)

var errOpenQuote = errors.New("a quote is not closed at the end of its cell")

// Row is one record of a table.
type Row struct {
	Line  int // where it starts, counted from 1
	Cells []string
}

// Clone returns a row that shares no memory with r.
func (r Row) Clone() Row {
	text := strings.Clone(strings.Join(r.Cells, ""))
	cells := make([]string, len(r.Cells))
	for i, cell := range r.Cells {
		cells[i], text = text[:len(cell)], text[len(cell):]
	}
	return Row{r.Line, cells}
}

// Rows reads a whole table, as a Scanner does.
func Rows(path string) ([]Row, error) {
	data, err := Bytes(context.Background(), path)
	if err != nil {
		return nil, err
	}
	scanner, err := NewScanner(path, bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	var rows []Row
	for {
		row, err := scanner.Next()
		if errors.Is(err, io.EOF) {
			return rows, nil
		}
		if err != nil {
			return nil, err
		}
		rows = append(rows, row.Clone())
	}
}

// Scanner reads a table row by row. Cells are separated by commas, semicolons or tabs. They are
// trimmed, and rows with nothing in them are skipped. Rows may differ in length.
type Scanner struct {
	path   string
	source io.Reader
	comma  byte

	buffer []byte
	text   string // the part of the buffer that is still to be split
	ended  bool   // the source has nothing beyond text
	line   int    // of text's start
	cells  []string
}

// NewScanner starts on the table in r. The path is for messages.
func NewScanner(path string, r io.Reader) (*Scanner, error) {
	source := bufio.NewReader(r)
	head, err := source.Peek(1024)
	if err == nil || errors.Is(err, io.EOF) {
		_, err = decode(slices.Clone(head))
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	s := &Scanner{path: path, source: source, buffer: make([]byte, 256<<10), line: 1}
	if wide := wideEncoding(head); wide != nil {
		s.source = wide.NewDecoder().Reader(source)
	}
	if err := s.refill(); err != nil {
		return nil, err
	}
	s.text = strings.TrimPrefix(s.text, "\ufeff")
	s.comma = separator(s.text)
	if strings.IndexAny(s.text, "\r\n") == 5 && strings.HasPrefix(s.text, "sep=") && s.text[4] < utf8.RuneSelf {
		s.comma, s.text = s.text[4], s.text[5:] // a spreadsheet's hint
	}
	return s, nil
}

// Next returns the next row, or io.EOF. The row and the text of its cells are overwritten by the
// next call, so that a table of any length leaves no garbage. Clone what you keep.
func (s *Scanner) Next() (Row, error) {
	for s.text != "" || !s.ended {
		rest, err := s.record()
		if rest == "" && !s.ended { // the row may go on
			if len(s.text) >= maxRowSize {
				return Row{}, fmt.Errorf("%s:%d: the row is longer than the limit of %d MiB, or %w", s.path, s.line, maxRowSize>>20, errOpenQuote)
			}
			if err := s.refill(); err != nil {
				return Row{}, err
			}
			continue
		}
		if err != nil {
			return Row{}, fmt.Errorf("%s:%d: %w", s.path, s.line, err)
		}
		row, taken := Row{s.line, s.cells}, s.text[:len(s.text)-len(rest)]
		s.line += strings.Count(taken, "\n") + strings.Count(taken, "\r") - strings.Count(taken, "\r\n")
		s.text = rest
		if slices.ContainsFunc(row.Cells, func(cell string) bool { return cell != "" }) {
			return row, nil
		}
	}
	return Row{}, io.EOF
}

// refill moves the remaining text to the front of the buffer, and reads on behind it.
func (s *Scanner) refill() error {
	if len(s.text) > len(s.buffer)/2 && len(s.buffer) < maxRowSize {
		s.buffer = make([]byte, 2*len(s.buffer))
	}
	filled := copy(s.buffer, s.text)
	for filled < len(s.buffer) && !s.ended {
		n, err := s.source.Read(s.buffer[filled:])
		filled += n
		if s.ended = errors.Is(err, io.EOF); err != nil && !s.ended {
			return fmt.Errorf("%s: %w", s.path, err)
		}
	}
	s.text = unsafe.String(&s.buffer[0], filled)
	return nil
}

// record splits the text's first record into s.cells, and returns the text after it or after a
// fault. Unlike encoding/csv it allows blanks around a quoted cell and quotes within a plain one,
// yet never lets an open quote swallow the rows after it.
func (s *Scanner) record() (rest string, err error) {
	text, comma := s.text, s.comma
	blanks := strings.ReplaceAll(" \t", string(comma), "")
	s.cells = s.cells[:0]
	for {
		end := 0
		for end < len(text) && text[end] != comma && text[end] != '\n' && text[end] != '\r' {
			end++
		}
		cell := strings.TrimSpace(text[:end])
		if !strings.HasPrefix(cell, `"`) {
			text = text[end:]
		} else if cell, text, err = cutQuoted(text[strings.IndexByte(text, '"'):]); err == nil {
			text = strings.TrimLeft(text, blanks)
		}
		s.cells = append(s.cells, cell)
		switch {
		case text == "":
			return "", err
		case len(s.cells) > MaxCells:
			return text, ErrTooWide
		case text[0] == comma:
			text = text[1:]
		case text[0] == '\n' || text[0] == '\r':
			return strings.TrimPrefix(strings.TrimPrefix(text, "\r"), "\n"), nil
		default:
			return text, errOpenQuote
		}
	}
}

// cutQuoted splits off the quoted cell at the start of text.
func cutQuoted(text string) (cell, rest string, err error) {
	end := 0
	for end < len(text) && text[end] == '"' { // the opening quote, or the second of a pair
		next := strings.IndexByte(text[end+1:], '"')
		if next < 0 {
			return "", "", errOpenQuote
		}
		end += next + 2
	}
	return strings.TrimSpace(strings.ReplaceAll(text[1:end-1], `""`, `"`)), text[end:], nil
}

// separator picks the character that splits the most of the first lines. Commas also occur within
// cells (decimal commas, lists of networks), so another character wins a tie if it splits a line
// more than once or as often as the comma does.
func separator(text string) byte {
	const candidates, sample = ",;\t", 50
	var lines, total [len(candidates)]int
	seen := 0
	for line := range strings.Lines(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)) {
		var count [len(candidates)]int
		quoted := false
		for _, c := range []byte(strings.TrimSpace(line)) {
			if c == '"' {
				quoted = !quoted
			} else if i := strings.IndexByte(candidates, c); i >= 0 && !quoted {
				count[i]++
			}
		}
		for i, n := range count {
			lines[i] += min(n, 1)
			total[i] += n
		}
		if seen++; seen == sample {
			break
		}
	}
	best := 0
	for i := 1; i < len(candidates); i++ {
		tie := lines[i] == lines[best] && lines[i] > 0
		if lines[i] > lines[best] || tie && (total[i] > lines[i] || total[i] >= total[best]) {
			best = i
		}
	}
	return candidates[best]
}
