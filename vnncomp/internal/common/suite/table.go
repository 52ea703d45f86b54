package suite

import (
	"errors"
	"fmt"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"deepmip/vnncomp/internal/common/textfile"
)

// readTable calls each for every row of data in a CSV file with the given columns. Rows above
// the first one that holds data are a title or a header.
func readTable(file string, columns []string, each func(cells []string) error) error {
	rows, err := textfile.Rows(file)
	if err != nil {
		return err
	}
	start := slices.IndexFunc(rows, func(r textfile.Row) bool { return holdsData(r.Cells, len(columns)) })
	if start < 0 && len(rows) > 0 {
		return fmt.Errorf("%s:%d: expected rows of %s, found %q", file, rows[0].Line,
			strings.Join(columns, ","), strings.Join(rows[0].Cells, ","))
	}
	rows = rows[max(start, 0):]
	used := usedColumns(rows)
	for _, row := range rows {
		cells := row.Cells
		for i := len(cells) - 1; i >= 0 && len(cells) > len(columns); i-- {
			if cells[i] == "" && (i == len(cells)-1 || !used[i]) { // a spreadsheet's padding
				cells = slices.Delete(cells, i, i+1)
			}
		}
		switch {
		case len(cells) != len(columns):
			err = fmt.Errorf("expected the %d columns %s, found %d", len(columns), strings.Join(columns, ","), len(cells))
		case slices.ContainsFunc(cells, func(cell string) bool { return !utf8.ValidString(cell) }):
			err = errors.New("the text is in an unknown code page: save the file as UTF-8")
		default:
			err = each(cells)
		}
		if err != nil {
			return fmt.Errorf("%s:%d: %w", file, row.Line, err)
		}
	}
	return nil
}

// usedColumns tells for each column whether any row has something in it.
func usedColumns(rows []textfile.Row) (used []bool) {
	for _, row := range rows {
		for i, cell := range row.Cells {
			if i == len(used) {
				used = append(used, false)
			}
			used[i] = used[i] || cell != ""
		}
	}
	return used
}

// holdsData errs towards yes, so that a damaged first row is reported rather than skipped.
func holdsData(cells []string, columns int) bool {
	if len(cells) >= columns {
		if _, err := parseSeconds(cells[columns-1]); err == nil {
			return true
		}
	}
	text := strings.ToLower(strings.Join(cells, ","))
	return strings.Contains(text, ".onnx") || strings.Contains(text, ".vnnlib")
}

// parseSeconds reads a number with a decimal point or, as spreadsheets save it, a decimal comma.
func parseSeconds(cell string) (float64, error) {
	whole, fraction, comma := strings.Cut(cell, ",")
	text := cell
	if comma {
		text = whole + "." + fraction
	}
	seconds, err := strconv.ParseFloat(text, 64)
	switch {
	case err != nil || math.IsNaN(seconds) || math.IsInf(seconds, 0):
		return 0, fmt.Errorf("%q is not a number of seconds", cell)
	case comma && len(fraction) == 3 && len(whole) <= 3 && seconds >= 1:
		return 0, fmt.Errorf("%q is ambiguous: write %s or %s", cell, text, whole+fraction)
	}
	return seconds, nil
}

// instance reads the network and property columns.
func newInstance(category, networks, property string) (Instance, error) {
	switch {
	case networks == "" || property == "":
		return Instance{}, errors.New("the network or the property is empty")
	case strings.Contains(path.Base(networks), ".vnnlib") && strings.Contains(property, ".onnx"):
		return Instance{}, errors.New("the columns are swapped: the network comes before the property")
	}
	models, err := ParseModels(networks)
	if err != nil {
		return Instance{}, err
	}
	in := Instance{Category: category, Models: models, Property: property}
	return in.MapPaths(func(p string) string { return path.Clean(forwardSlashes(p)) }), nil
}
