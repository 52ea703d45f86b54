// Package images turns a table of labelled images into boxes of network inputs.
package images

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"deepmip/vnncomp/internal/textfile"
)

// Image is one row of a table.
type Image struct {
	Line   int
	Label  int
	Pixels []float64
}

// Read reads a table whose rows hold a label and then the pixels. Titles and a header may come
// first, and a header may put the column "label" elsewhere. Rows that start with # are comments.
func Read(path string, pixels, classes int) ([]Image, error) {
	rows, err := textfile.Rows(path)
	if err != nil {
		return nil, err
	}
	var (
		images      []Image
		header      []string
		labelColumn int
		indexed     bool // the first column numbers the rows, as pandas saves it
	)
	for _, row := range rows {
		cells := row.Cells
		for len(cells) > 0 && cells[len(cells)-1] == "" {
			cells = cells[:len(cells)-1]
		}
		if len(cells) == 0 || isComment(cells) || slices.Equal(cells, header) {
			continue
		}
		if len(images) == 0 && isHeading(cells) {
			if len(cells) == 2+pixels && cells[0] == "" {
				header, labelColumn, indexed = cells, max(0, slices.IndexFunc(cells[1:], namesLabel)), true
			} else if len(cells) == 1+pixels {
				header, labelColumn = cells, max(0, slices.IndexFunc(cells, namesLabel))
			}
			continue
		}
		if indexed {
			cells = cells[1:]
		}
		image, err := parseRow(cells, labelColumn, pixels, classes)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, row.Line, err)
		}
		image.Line = row.Line
		images = append(images, image)
	}
	if len(images) == 0 {
		return nil, fmt.Errorf("%s: no images: expected rows of numbers, a label and then %d pixels", path, pixels)
	}
	return images, nil
}

// isComment tells a comment from a row that starts with a spreadsheet's error, such as #N/A.
func isComment(cells []string) bool {
	rest, marked := strings.CutPrefix(cells[0], "#")
	spreadsheetError := len(cells) > 1 && rest == strings.ToUpper(rest) && strings.ContainsAny(rest, "/!?")
	return marked && !spreadsheetError
}

// isHeading recognises a title, or a row of column names. A row of numbers with a flaw is neither,
// for skipping it would shift the number of every image.
func isHeading(cells []string) bool {
	var numbers []float64
	for _, cell := range cells {
		if n, err := strconv.ParseFloat(strings.Replace(cell, ",", ".", 1), 64); err == nil {
			numbers = append(numbers, n)
		}
	}
	if len(numbers) == 0 || (len(numbers) < len(cells)/2 && !startsWithDigit(cells[0])) {
		return true
	}
	// Unnamed columns are saved as 0, 1, 2, ..., which only a tiny image could also be.
	for i, n := range numbers {
		if n != numbers[0]+float64(i) || numbers[0] > 1 {
			return false
		}
	}
	return len(numbers) > 8 || slices.ContainsFunc(cells, namesLabel)
}

func startsWithDigit(s string) bool { return s != "" && '0' <= s[0] && s[0] <= '9' }

func namesLabel(cell string) bool {
	return slices.Contains([]string{"label", "labels", "class", "target"}, strings.ToLower(cell))
}

func parseRow(cells []string, labelColumn, pixels, classes int) (Image, error) {
	if len(cells) != 1+pixels {
		return Image{}, fmt.Errorf("expected %d cells, a label and the network's %d inputs, but found %d", 1+pixels, pixels, len(cells))
	}
	image := Image{Pixels: make([]float64, 0, pixels)}
	for column, cell := range cells {
		n, err := parseNumber(cell)
		switch {
		case err != nil:
			return Image{}, fmt.Errorf("column %d: %q %w", column+1, cell, err)
		case column != labelColumn:
			image.Pixels = append(image.Pixels, n)
		case n != math.Trunc(n) || n < 0 || n >= float64(classes):
			return Image{}, fmt.Errorf("the label %s is not one of the network's classes, 0 to %d", cell, classes-1)
		default:
			image.Label = int(n)
		}
	}
	return image, nil
}

// parseNumber also takes the decimal comma of tables that are separated by semicolons.
func parseNumber(cell string) (float64, error) {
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
