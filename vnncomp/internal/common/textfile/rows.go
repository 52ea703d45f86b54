package textfile

import (
	"bufio"
	"bytes"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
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
	path    string
	source  *rowSource
	records *csv.Reader
}

// NewScanner starts on the table in r. The path is for messages.
func NewScanner(path string, r io.Reader) (*Scanner, error) {
	text := bufio.NewReaderSize(transform.NewReader(r, unicode.BOMOverride(transform.Nop)), 256<<10)
	peeked, err := text.Peek(text.Size())
	head := string(peeked)
	if err == nil || errors.Is(err, io.EOF) {
		err = checkText(head)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	source := &rowSource{text: text, comma: separator(head), returns: strings.Contains(head, "\r") && !strings.Contains(head, "\n")}
	if strings.IndexAny(head, "\r\n") == 5 && strings.HasPrefix(head, "sep=") { // a spreadsheet's hint
		source.comma = head[4]
		_, _ = text.Discard(5) // they are in the buffer
	}
	return &Scanner{path, source, newReader(source, source.comma)}, nil
}

func newReader(r io.Reader, comma byte) *csv.Reader {
	records := csv.NewReader(r)
	records.Comma, records.FieldsPerRecord, records.ReuseRecord = rune(comma), -1, true
	records.TrimLeadingSpace = comma > ' ' // which would swallow the tab after an empty cell
	return records
}

// Next returns the next row, or io.EOF. The next call overwrites the row, so clone what you keep.
func (s *Scanner) Next() (Row, error) {
	for {
		start := s.records.InputOffset()
		cells, err := s.records.Read()
		text := s.source.unparsed.Next(int(s.records.InputOffset() - start))
		blank := len(text) - len(bytes.TrimLeft(text, "\r\n"))
		line := 1 + s.source.lines + bytes.Count(text[:blank], []byte("\n"))
		s.source.lines += bytes.Count(text, []byte("\n"))
		s.source.commas = 0
		// Titles and comments have quotes in plain text. Only such a row is read with LazyQuotes, since
		// that would let a quote that is left open swallow the rest of the file.
		if errors.Is(err, csv.ErrBareQuote) {
			lazy := newReader(bytes.NewReader(text), s.source.comma)
			lazy.LazyQuotes = true
			cells, err = lazy.Read()
		}
		switch {
		case errors.Is(err, io.EOF):
			return Row{}, io.EOF
		case errors.Is(err, csv.ErrQuote):
			err = errOpenQuote
		case len(cells) > MaxCells:
			err = ErrTooWide
		}
		if err != nil {
			return Row{}, fmt.Errorf("%s:%d: %w", s.path, line, err)
		}
		for i, cell := range cells {
			cells[i] = strings.TrimSpace(cell)
		}
		if slices.ContainsFunc(cells, func(cell string) bool { return cell != "" }) {
			return Row{line, cells}, nil
		}
	}
}

// rowSource feeds encoding/csv, which has no limits of its own, and fails once a row is too large.
type rowSource struct {
	text    io.Reader
	comma   byte
	returns bool // lines end with a lone CR, which encoding/csv does not know

	unparsed bytes.Buffer // what was read beyond the last row
	commas   int          // read since the last row
	lines    int          // up to the end of the last row
}

func (s *rowSource) Read(p []byte) (int, error) {
	switch {
	case s.unparsed.Len() >= maxRowSize:
		return 0, fmt.Errorf("the row is longer than the limit of %d MiB, or a quote is not closed", maxRowSize>>20)
	case s.commas > MaxCells:
		return 0, ErrTooWide
	}
	n, err := s.text.Read(p)
	if s.returns {
		copy(p, bytes.ReplaceAll(p[:n], []byte("\r"), []byte("\n")))
	}
	s.unparsed.Write(p[:n])
	s.commas += bytes.Count(p[:n], []byte{s.comma})
	return n, err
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
