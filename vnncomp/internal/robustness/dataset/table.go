package dataset

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"deepmip/vnncomp/internal/common/textfile"
)

// table has a sample in each row. Titles and a header may come first, and there may be comments
// anywhere. Only its head is in memory, and that decides what the columns are.
type table struct {
	path           string
	stream         textfile.Stream
	head           []textfile.Row
	blankSeparated bool
}

func openTable(path string, stream textfile.Stream) (Source, error) {
	t := &table{path: path, stream: stream}
	var err error
	if t.head, err = readHead(t.rows); err == nil && isBlankSeparated(t.head) {
		t.blankSeparated = true
		t.head, err = readHead(t.rows)
	}
	if errors.Is(err, textfile.ErrBinary) {
		return nil, fmt.Errorf("%s: expected a table of text, an NPY or NPZ file, a PNG or JPEG picture, or a folder of pictures", path)
	}
	return t, err
}

// readHead returns the first rows: about a megabyte, which is all of a small table.
func readHead(rows func() (cursor[textfile.Row], error)) ([]textfile.Row, error) {
	const headSize, leastRows, cellSize = 1 << 20, 4, 16
	next, err := rows()
	var head []textfile.Row
	for size := 0; err == nil && (size < headSize || len(head) < leastRows); {
		var row textfile.Row
		if row, err = next(); err == nil {
			head = append(head, row.Clone())
		}
		for _, cell := range row.Cells {
			size += cellSize + len(cell)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return head, err
}

// isBlankSeparated recognises a table with no other separator, as numpy.savetxt writes it.
func isBlankSeparated(rows []textfile.Row) bool {
	found := false
	for _, row := range rows {
		switch cells := filled(row.Cells); {
		case looksLikeComment(cells) && len(cells) > 1:
		case len(cells) == 1:
			fields := strings.Fields(cells[0])
			found = found || count(fields, IsNumber) >= max(2, len(fields)-2)
		case !isHeading(cells):
			return false
		}
	}
	return found
}

func (t *table) rows() (cursor[textfile.Row], error) {
	scanner, err := textfile.NewScanner(t.path, t.stream.Reader())
	if err != nil {
		return nil, err
	}
	var fields []string
	return func() (textfile.Row, error) {
		row, err := scanner.Next()
		if t.blankSeparated && len(filled(row.Cells)) == 1 {
			fields = fields[:0]
			for field := range strings.FieldsSeq(row.Cells[0]) {
				if fields = append(fields, field); len(fields) > textfile.MaxCells {
					return row, fmt.Errorf("%v: %w", lineOf(t.path, row.Line), textfile.ErrTooWide)
				}
			}
			row.Cells = fields
		}
		return row, err
	}, nil
}

func (t *table) Shape() []int { return nil }

func (t *table) Read(layout Layout) (*Set, error) {
	start, err := t.findPreamble(layout.Header)
	if err != nil {
		return nil, err
	}
	if len(start.body) == 0 {
		return nil, fmt.Errorf("%s: no samples: expected rows of numbers, a label and then the model's %d inputs", t.path, layout.Size)
	}
	for _, row := range start.body {
		if err := t.checkWidth(row, start.width); err != nil {
			return nil, err
		}
	}
	first := start.body[0]
	c := &columns{header: start.header, rows: start.body, width: start.width}
	if err := c.assign(layout); err != nil {
		return nil, fmt.Errorf("%v: %w", lineOf(t.path, first.Line), err)
	}
	if start.header == nil && start.width == layout.Size && len(first.Cells) > start.width && !layout.unlabelled() {
		return nil, fmt.Errorf("%v: the last cell is empty: fill it in or, if the table has no labels, give --label-column none", lineOf(t.path, first.Line))
	}
	set := c.newSet()
	set.start = func() (cursor[Sample], error) { return t.samples(start, c) }
	return set, nil
}

func (t *table) checkWidth(row textfile.Row, width int) error {
	if hasWidth(row.Cells, width) {
		return nil
	}
	return fmt.Errorf("%v: expected %d cells, as at the top of the table, but found %d", lineOf(t.path, row.Line), width, len(filled(row.Cells)))
}

// samples passes over the titles, the comments and the header, which files that were joined repeat.
func (t *table) samples(start preamble, c *columns) (cursor[Sample], error) {
	next, err := t.rows()
	comments := newCommentRule(c)
	parse := ParseNumber
	if c.hasDecimalComma() {
		parse = parseWithComma
	}
	return func() (Sample, error) {
		for {
			row, err := next()
			if err != nil {
				return Sample{}, err
			}
			place := lineOf(t.path, row.Line)
			switch comment, err := comments.isComment(row.Cells); {
			case row.Line < start.firstLine || start.repeats(row.Cells):
				continue
			case err != nil:
				return Sample{}, fmt.Errorf("%v: %w", place, err)
			case comment:
				continue
			}
			if err := t.checkWidth(row, start.width); err != nil {
				return Sample{}, err
			}
			return Sample{
				Place:  place,
				ID:     strings.Join(pick(row.Cells, c.ids), " "),
				Label:  pick(row.Cells, c.labels),
				values: func(dst []float64) ([]float64, error) { return appendCells(dst, row.Cells, c.features, parse) },
			}, nil
		}
	}, err
}

func appendCells(dst []float64, cells []string, columns []int, parse func(string) (float64, error)) ([]float64, error) {
	dst = slices.Grow(dst, len(columns))
	for _, column := range columns {
		n, err := parse(cells[column])
		if err != nil {
			return nil, fmt.Errorf("column %d: %q %w", column+1, cells[column], err)
		}
		dst = append(dst, n)
	}
	return dst, nil
}
