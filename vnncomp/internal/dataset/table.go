package dataset

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"deepmip/vnncomp/internal/textfile"
)

// table has a sample in each row. Titles and a header may come first, and rows that start with #
// are comments.
type table struct {
	path        string
	placeFormat string // of the path and a row's Line
	rows        []textfile.Row
	padded      map[int]bool // the Lines that ended in empty cells
}

func openTable(path string, data []byte) (Source, error) {
	rows, err := textfile.RowsOf(path, data)
	if errors.Is(err, textfile.ErrBinary) {
		return nil, fmt.Errorf("%s: expected a table of text, an NPY or NPZ file, a PNG or JPEG picture, or a folder of pictures", path)
	}
	if err != nil {
		return nil, err
	}
	padded := map[int]bool{}
	for i := range rows {
		cells := rows[i].Cells
		for cells[len(cells)-1] == "" { // no row is empty
			cells = cells[:len(cells)-1]
			padded[rows[i].Line] = true
		}
		rows[i].Cells = cells
	}
	splitAtBlanks(rows)
	return &table{path: path, placeFormat: "%s:%d", rows: rows, padded: padded}, nil
}

// splitAtBlanks handles a table with no other separator, as numpy.savetxt writes it.
func splitAtBlanks(rows []textfile.Row) {
	blankSeparated := slices.ContainsFunc(rows, func(row textfile.Row) bool {
		if len(row.Cells) > 1 || isComment(row.Cells) {
			return false
		}
		fields := strings.Fields(row.Cells[0])
		return len(fields) > 1 && countNumbers(fields) >= max(2, len(fields)-2)
	})
	otherwiseSeparated := slices.ContainsFunc(rows, func(row textfile.Row) bool {
		return len(row.Cells) > 1 && !isComment(row.Cells) && !isHeading(row.Cells)
	})
	if !blankSeparated || otherwiseSeparated {
		return
	}
	for i, row := range rows {
		if len(row.Cells) == 1 {
			rows[i].Cells = strings.Fields(row.Cells[0])
		}
	}
}

func (t *table) Shape() []int { return nil }

func (t *table) place(row textfile.Row) string { return fmt.Sprintf(t.placeFormat, t.path, row.Line) }

func (t *table) Read(layout Layout) (*Set, error) {
	header, rows := t.body()
	if len(rows) == 0 {
		return nil, fmt.Errorf("%s: no samples: expected rows of numbers, a label and then the model's %d inputs", t.path, layout.Size)
	}
	width := max(len(header), len(rows[0].Cells))
	for _, row := range rows {
		if len(row.Cells) != width {
			return nil, fmt.Errorf("%s: expected %d cells, as at the top of the table, but found %d", t.place(row), width, len(row.Cells))
		}
	}
	c := columns{header: header, rows: rows, width: width}
	if err := c.assign(layout); err != nil {
		return nil, fmt.Errorf("%s: %w", t.place(rows[0]), err)
	}
	if header == nil && width == layout.Size && t.padded[rows[0].Line] && !layout.unlabelled() {
		return nil, fmt.Errorf("%s: the last cell is empty: fill it in or, if the table has no labels, give --label-column none", t.place(rows[0]))
	}
	set := &Set{
		Labels:        c.describe(c.labels),
		IDs:           c.describe(c.ids),
		LabelsAssumed: c.assumed,
		values:        func(i int) ([]float64, error) { return parseCells(rows[i].Cells, c.features) },
	}
	if header != nil {
		set.Features = pick(header, c.features)
	}
	for _, row := range rows {
		id := strings.Join(pick(row.Cells, c.ids), " ")
		set.Samples = append(set.Samples, Sample{Place: t.place(row), ID: id, Label: pick(row.Cells, c.labels)})
	}
	return set, nil
}

// body parts the samples from the titles, the comments and the header, which files that were
// joined repeat. The header is nil if there is none.
func (t *table) body() (header []string, rows []textfile.Row) {
	var headings [][]string
	for _, row := range t.rows {
		repeated := func(heading []string) bool { return slices.Equal(heading, row.Cells) }
		switch {
		case isComment(row.Cells):
			if names := uncomment(row.Cells); len(rows) == 0 && slices.ContainsFunc(names, namesLabel) {
				headings = append(headings, names) // as numpy.savetxt writes a header
			}
		case len(rows) == 0 && isHeading(row.Cells):
			headings = append(headings, row.Cells)
		case !slices.ContainsFunc(headings, repeated):
			rows = append(rows, row)
		}
	}
	if len(rows) == 0 {
		return nil, nil
	}
	width := len(rows[0].Cells)
	for _, heading := range headings {
		if len(heading) == width-1 && width > 2 && countsRows(rows) {
			heading = append([]string{""}, heading...) // R gives the rows' names no heading
		}
		// A second heading may give units, and a wider one shows that the first row lacks a cell.
		fits := len(heading) == width || len(heading) > width && slices.ContainsFunc(heading, namesLabel)
		if fits && !slices.ContainsFunc(header, namesLabel) {
			header = heading
		}
	}
	return header, rows
}

func uncomment(cells []string) []string {
	names := slices.Clone(cells)
	names[0] = strings.TrimLeft(names[0], "# ")
	if names[0] == "" {
		return names[1:]
	}
	return names
}

// isComment tells a comment from a row that starts with a spreadsheet's error, such as #N/A. The
// fence around a table that was pasted from Markdown counts as one.
func isComment(cells []string) bool {
	rest, marked := strings.CutPrefix(cells[0], "#")
	spreadsheetError := len(cells) > 1 && rest == strings.ToUpper(rest) && strings.ContainsAny(rest, "/!?")
	return marked && !spreadsheetError || strings.HasPrefix(cells[0], "```")
}

// isHeading recognises a title, or a row of column names. A row of numbers with a flaw is neither,
// for skipping it would shift the number of every sample.
func isHeading(cells []string) bool {
	if !slices.ContainsFunc(cells, startsLikeNumber) {
		return true
	}
	var numbers []float64
	flawed := 0
	for _, cell := range cells {
		if n, err := strconv.ParseFloat(strings.Replace(cell, ",", ".", 1), 64); err == nil {
			numbers = append(numbers, n)
		} else if startsLikeNumber(cell) {
			flawed++
		}
	}
	if len(numbers) == 0 {
		return flawed < len(cells) // such as label, 1x1, 1x2
	}
	if len(numbers)+flawed < len(cells)/2 && !startsLikeNumber(cells[0]) {
		return true
	}
	// Unnamed columns are saved as 0, 1, 2, ..., which only a tiny image could also be.
	for i, n := range numbers {
		if n != numbers[0]+float64(i) || numbers[0] > 1 {
			return false
		}
	}
	return len(numbers) > 8 || cells[0] == "" || slices.ContainsFunc(cells, namesLabel)
}

func startsLikeNumber(cell string) bool {
	cell = strings.TrimLeft(cell, "+-−.")
	return cell != "" && '0' <= cell[0] && cell[0] <= '9'
}

func pick(cells []string, columns []int) []string {
	picked := make([]string, len(columns))
	for i, column := range columns {
		picked[i] = cells[column]
	}
	return picked
}

func parseCells(cells []string, columns []int) ([]float64, error) {
	values := make([]float64, len(columns))
	for i, column := range columns {
		n, err := ParseNumber(cells[column])
		if err != nil {
			return nil, fmt.Errorf("column %d: %q %w", column+1, cells[column], err)
		}
		values[i] = n
	}
	return values, nil
}

// ParseNumber reads a cell. It also takes the decimal comma of tables that are separated by
// semicolons, a typeset minus sign, and the True and False of a one-hot column. Its error reads
// on from the cell.
func ParseNumber(cell string) (float64, error) {
	switch cell {
	case "True", "TRUE", "true":
		return 1, nil
	case "False", "FALSE", "false":
		return 0, nil
	}
	cell = strings.Replace(cell, "−", "-", 1)
	whole, fraction, comma := strings.Cut(cell, ",")
	if comma {
		cell = whole + "." + fraction
	}
	n, err := strconv.ParseFloat(cell, 64)
	if err != nil || math.IsNaN(n) || math.IsInf(n, 0) {
		return 0, errors.New("is not a finite number")
	}
	if comma && len(fraction) == 3 && math.Abs(n) >= 1 {
		return 0, errors.New("may have a decimal comma or a thousands separator: save it with a decimal point")
	}
	return n, nil
}

func isNumber(cell string) bool {
	_, err := ParseNumber(cell)
	return err == nil
}

func countNumbers(cells []string) int {
	count := 0
	for _, cell := range cells {
		if isNumber(cell) {
			count++
		}
	}
	return count
}
