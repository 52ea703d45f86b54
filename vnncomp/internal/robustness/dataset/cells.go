package dataset

import (
	"errors"
	"math"
	"strconv"
	"strings"
)

// ParseNumber reads a cell. It also takes the decimal comma of tables that are separated by
// semicolons, a typeset minus sign, and the True and False of a one-hot column. Its error reads
// on from the cell.
func ParseNumber(cell string) (float64, error) {
	if n, ok := shortInteger(cell); ok {
		return n, nil
	}
	if n, err := strconv.ParseFloat(cell, 64); err == nil && isFinite(n) {
		return n, nil
	}
	switch cell {
	case "True", "TRUE", "true":
		return 1, nil
	case "False", "FALSE", "false":
		return 0, nil
	}
	if IsMissing(cell) {
		return 0, errors.New("is a missing value: fill it in, or remove the sample")
	}
	cell = strings.Replace(cell, "−", "-", 1)
	whole, fraction, comma := strings.Cut(cell, ",")
	if comma {
		cell = whole + "." + fraction
	}
	n, err := strconv.ParseFloat(cell, 64)
	if err != nil || !isFinite(n) {
		return 0, errors.New("is not a finite number")
	}
	if comma && len(fraction) == 3 && math.Abs(n) >= 1 {
		return 0, errors.New("may have a decimal comma or a thousands separator: save it with a decimal point")
	}
	return n, nil
}

// parseWithComma is ParseNumber for a table with decimal commas, where a point may part the thousands.
func parseWithComma(cell string) (float64, error) {
	n, err := ParseNumber(cell)
	if _, fraction, _ := strings.Cut(cell, "."); err == nil && len(fraction) == 3 && math.Abs(n) >= 1 {
		return 0, errors.New("may have a thousands separator, since other cells have a decimal comma: save it without one")
	}
	return n, err
}

// shortInteger reads a pixel's few digits several times faster than strconv.ParseFloat.
func shortInteger(cell string) (float64, bool) {
	if cell == "" || len(cell) > 5 {
		return 0, false
	}
	n := 0
	for i := range len(cell) {
		digit := cell[i] - '0'
		if digit > 9 {
			return 0, false
		}
		n = 10*n + int(digit)
	}
	return float64(n), true
}

func isFinite(n float64) bool { return !math.IsNaN(n) && !math.IsInf(n, 0) }

// IsMissing reports whether a cell is one of the marks that R, pandas, spreadsheets and databases
// write for a missing value.
func IsMissing(cell string) bool {
	return oneOf(cell, "", "na", "n/a", "#n/a", "<na>", "nan", "null", `\n`, "?")
}

// IsNumber reports whether ParseNumber reads a cell.
func IsNumber(cell string) bool {
	_, err := ParseNumber(cell)
	return err == nil
}

func startsLikeNumber(cell string) bool {
	cell = strings.TrimLeft(cell, "+-−.")
	return cell != "" && '0' <= cell[0] && cell[0] <= '9'
}

func count(cells []string, matches func(cell string) bool) int {
	n := 0
	for _, cell := range cells {
		if matches(cell) {
			n++
		}
	}
	return n
}

// filled leaves out the empty cells at the end of a row.
func filled(cells []string) []string {
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// hasWidth reports whether a row has so many cells, apart from empty ones beyond them.
func hasWidth(cells []string, width int) bool {
	return len(filled(cells)) <= width && width <= len(cells)
}

func pick(cells []string, columns []int) []string {
	picked := make([]string, len(columns))
	for i, column := range columns {
		picked[i] = cells[column]
	}
	return picked
}

// SameNumber reports whether two cells are numbers of one value.
func SameNumber(a, b string) bool {
	x, errA := ParseNumber(a)
	y, errB := ParseNumber(b)
	return errA == nil && errB == nil && x == y
}
