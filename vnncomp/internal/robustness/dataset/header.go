package dataset

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"deepmip/vnncomp/internal/common/textfile"
)

// preamble is how a table starts. A sample that is taken for a title is lost without a trace, and a
// header that is taken for a sample is verified, so a row that could be either is refused.
type preamble struct {
	headings  [][]string     // the titles, the header and any units
	header    []string       // nil if there is none
	firstLine int            // no sample starts before it
	width     int            // of a sample's row
	body      []textfile.Row // samples of the head, from which to tell what the columns hold
}

func (t preamble) repeats(cells []string) bool {
	return slices.ContainsFunc(t.headings, func(heading []string) bool { return slices.Equal(heading, filled(cells)) })
}

// findPreamble separates the samples from what precedes them. hasHeader is Layout.Header.
func (t *table) findPreamble(hasHeader *bool) (preamble, error) {
	rows := slices.DeleteFunc(slices.Clone(t.head), func(row textfile.Row) bool { return looksLikeComment(row.Cells) })
	start := firstSample(rows)
	if start < 0 { // every id may start with #
		rows = slices.DeleteFunc(slices.Clone(t.head), func(row textfile.Row) bool {
			return looksLikeComment(row.Cells) && (row.Cells[0] == "#" && t.blankSeparated || !slices.ContainsFunc(row.Cells[1:], IsNumber))
		})
		if start = firstSample(rows); start < 0 {
			return preamble{}, nil
		}
	}
	found := preamble{body: rows[start:]}
	found.width = widthOf(found.body)
	found.readHeadings(t.head)
	first := found.body[0]
	var err error
	switch {
	case hasHeader != nil && !*hasHeader:
		for start > 0 && len(filled(rows[start-1].Cells)) == found.width {
			start--
		}
		found = preamble{body: rows[start:], width: widthOf(rows[start:])}
		found.readHeadings(t.head)
		found.header = nil
	case found.header != nil:
	case hasHeader != nil:
		found.takeFirstAsHeader()
	default:
		var isHeader bool
		if isHeader, err = namesColumns(filled(first.Cells), found.body[1:]); isHeader {
			found.takeFirstAsHeader()
			found.headings = append(found.headings, found.header)
		}
	}
	if err != nil {
		return found, fmt.Errorf("%v: %w", lineOf(t.path, first.Line), err)
	}
	found.width = max(found.width, len(found.header))
	found.body = slices.DeleteFunc(found.body, func(row textfile.Row) bool { return found.repeats(row.Cells) })
	return found, nil
}

// widthOf counts the first row's empty cells at its end as far as later rows fill them.
func widthOf(rows []textfile.Row) int {
	widest := 0
	for _, row := range rows {
		widest = max(widest, len(filled(row.Cells)))
	}
	return min(widest, len(rows[0].Cells))
}

// readHeadings looks for the header among the rows above the body.
func (t *preamble) readHeadings(head []textfile.Row) {
	for _, row := range head {
		if row.Line >= t.body[0].Line {
			return
		}
		heading := filled(row.Cells)
		if looksLikeComment(heading) {
			if heading = commentedHeader(heading, t.width); heading == nil {
				continue
			}
		}
		t.headings = append(t.headings, filled(row.Cells))
		t.firstLine = row.Line + 1
		if len(heading) == t.width-1 && t.width > 2 && countsRows(t.body) {
			heading = append([]string{""}, heading...) // R gives the rows' names no heading
		}
		// A second heading may give units, and a wider one shows that the first row lacks a cell.
		fits := len(heading) == t.width || len(heading) > t.width && slices.ContainsFunc(heading, namesLabel)
		if fits && !slices.ContainsFunc(t.header, namesLabel) {
			t.header = heading
		}
	}
}

func (t *preamble) takeFirstAsHeader() {
	first := t.body[0]
	t.header, t.firstLine, t.body = first.Cells[:t.width], first.Line+1, t.body[1:]
}

// firstSample returns the index of the first row that is no title and has no names, or -1.
func firstSample(rows []textfile.Row) int {
	start := slices.IndexFunc(rows, func(row textfile.Row) bool { return !isHeading(filled(row.Cells)) })
	if start < 0 { // the samples may be mostly text, or True and False
		start = len(rows) - 1
		if start < 0 || !slices.ContainsFunc(rows[start].Cells, IsNumber) {
			return -1
		}
	}
	model := filled(rows[start].Cells)
	for start > 0 && resembles(rows[start-1].Cells, model) {
		start--
	}
	return start
}

// resembles reports whether a row has a number, or lacks one, wherever a sample has a number.
func resembles(cells, sample []string) bool {
	if !hasWidth(cells, len(sample)) {
		return false
	}
	written := false
	for column, cell := range sample {
		if IsNumber(cell) {
			if !IsNumber(cells[column]) && !IsMissing(cells[column]) {
				return false
			}
			written = written || cells[column] != ""
		}
	}
	return written
}

// isHeading recognises a title, or a row of column names. A row of numbers with a flaw is neither.
func isHeading(cells []string) bool {
	numberLike := count(cells, startsLikeNumber)
	isDecimal := func(cell string) bool {
		_, err := strconv.ParseFloat(strings.Replace(cell, ",", ".", 1), 64)
		return err == nil && startsLikeNumber(cell)
	}
	if !slices.ContainsFunc(cells, isDecimal) {
		return numberLike < len(cells) // such as label, 1x1, 1x2
	}
	return numberLike < len(cells)/2 && !startsLikeNumber(cells[0])
}

// namesColumns reports whether a first row that is mostly numbers is a header all the same: it
// names a column's role, or it numbers the columns, as pandas does those without a name.
func namesColumns(first []string, rest []textfile.Row) (bool, error) {
	rest = slices.DeleteFunc(slices.Clone(rest), func(row textfile.Row) bool {
		return len(row.Cells) < len(first) || slices.Equal(filled(row.Cells), first)
	})
	below := columns{rows: rest}
	var numbers []float64
	var numeric []int
	nameOverNumbers := false
	for column, cell := range first {
		if n, err := ParseNumber(cell); err == nil {
			numbers, numeric = append(numbers, n), append(numeric, column)
			continue
		}
		overNumbers := below.holdsNumbers(column)
		namesRole := oneOf(cell, "label", "labels", "class", "species", "id", "name", "index", "file", "filename") || overNumbers && namesLabel(cell)
		if namesRole && !slices.ContainsFunc(rest, func(row textfile.Row) bool { return row.Cells[column] == cell }) {
			return true, nil
		}
		nameOverNumbers = nameOverNumbers || overNumbers && (!IsMissing(cell) || cell == "" && column == 0)
	}
	if !countsColumns(numbers) {
		return false, nil
	}
	if len(rest) == 0 {
		return len(numbers) > 8, nil
	}
	// Pandas writes a header's 3 as it is, and a column of floats as 3.0.
	isPlain := func(cell string) bool { return !strings.ContainsAny(cell, ".,eE") }
	plain := count(pick(first, numeric), isPlain) == len(numbers)
	plainColumns := 0
	for _, column := range numeric {
		if slices.ContainsFunc(rest, func(row textfile.Row) bool { return isPlain(row.Cells[column]) }) {
			plainColumns++
		}
	}
	// The shorter a row, the more easily it counts up by chance.
	switch long := len(numbers) >= 4; {
	case nameOverNumbers, plain && (len(numbers) > 8 || long && plainColumns <= 1 || plainColumns == 0 && len(rest) >= 5):
		return true, nil
	case long || plain && numbers[0] == 0:
		return false, errors.New("this row may number the columns, as pandas does, or be a sample: give --header or --no-header")
	}
	return false, nil
}

// countsColumns reports whether numbers are 0, 1, 2, ... or 1, 2, 3, ... A column of labels that was
// joined to either end has a 0 of its own.
func countsColumns(numbers []float64) bool {
	counts := func(run []float64) bool {
		for i, n := range run {
			if n != run[0]+float64(i) {
				return false
			}
		}
		return len(run) > 1 && (run[0] == 0 || run[0] == 1)
	}
	last := len(numbers) - 1
	joined := last >= 3 && numbers[0] == 0 && (counts(numbers[1:]) || numbers[last] == 0 && counts(numbers[:last]))
	return joined || counts(numbers)
}
