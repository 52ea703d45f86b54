// Package table writes a table as plain text, Markdown, CSV or LaTeX.
//
// Cells come from users' files, so each form escapes whatever it would take for markup.
package table

import (
	"encoding/csv"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Column is a heading. A numeric column is set flush right, and holds nothing from a user.
type Column struct {
	Name    string
	Numeric bool
}

// Columns makes columns of names. A leading # marks a numeric one.
func Columns(names ...string) []Column {
	columns := make([]Column, len(names))
	for i, name := range names {
		columns[i].Name, columns[i].Numeric = strings.CutPrefix(name, "#")
	}
	return columns
}

// Table is a titled grid of text.
type Table struct {
	Title   string
	Columns []Column
	Rows    [][]string
}

// Printable replaces what could steer a terminal, break a line or reorder the text around it.
func Printable(s string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r):
			return ' '
		case !unicode.IsPrint(r):
			return utf8.RuneError
		}
		return r
	}, s)
}

// grid returns the header and the rows, with escape applied to all but numbers.
func (t Table) grid(escape func(string) string) [][]string {
	header := make([]string, len(t.Columns))
	for i, c := range t.Columns {
		header[i] = escape(Printable(c.Name))
	}
	grid := [][]string{header}
	for _, row := range t.Rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			if cells[i] = cell; !t.Columns[i].Numeric {
				cells[i] = escape(Printable(cell))
			}
		}
		grid = append(grid, cells)
	}
	return grid
}

// alignments returns left or right for each column.
func (t Table) alignments(left, right string) []string {
	marks := make([]string, len(t.Columns))
	for i, c := range t.Columns {
		if marks[i] = left; c.Numeric {
			marks[i] = right
		}
	}
	return marks
}

// Text returns the table in aligned columns.
func (t Table) Text() string {
	grid := t.grid(func(s string) string { return s })
	widths := make([]int, len(t.Columns))
	for _, row := range grid {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	formats := t.alignments("  %-*s", "  %*s")
	lines := []string{Printable(t.Title)}
	for _, row := range grid {
		var line []byte
		for i, cell := range row {
			line = fmt.Appendf(line, formats[i], widths[i], cell)
		}
		lines = append(lines, strings.TrimRight(string(line), " "))
	}
	return strings.Join(lines, "\n") + "\n"
}

// CSV returns the table without its title.
func (t Table) CSV() string {
	var b strings.Builder
	_ = csv.NewWriter(&b).WriteAll(t.grid(EscapeCell)) // a builder cannot fail
	return b.String()
}

// EscapeCell puts an apostrophe before text that a spreadsheet would run as a formula.
func EscapeCell(s string) string {
	if strings.IndexAny(strings.TrimSpace(s), "=+-@") == 0 && !isDecimal(s) {
		return "'" + s
	}
	return s
}

// isDecimal reports whether a spreadsheet takes s for a number. It knows neither -inf nor -0x1p3.
func isDecimal(s string) bool {
	_, err := strconv.ParseFloat(s, 64)
	return err == nil && strings.Trim(s, "+-.0123456789eE") == ""
}

// Markdown returns a heading and a table in GitHub's dialect.
func (t Table) Markdown() string {
	var b strings.Builder
	fmt.Fprintf(&b, "## %s\n\n", EscapeMarkdown(t.Title))
	for i, row := range t.grid(EscapeMarkdown) {
		fmt.Fprintf(&b, "| %s |\n", strings.Join(row, " | "))
		if i == 0 {
			fmt.Fprintf(&b, "| %s |\n", strings.Join(t.alignments("---", "--:"), " | "))
		}
	}
	return b.String()
}

// EscapeMarkdown returns Markdown that shows s as it is.
func EscapeMarkdown(s string) string {
	var b strings.Builder
	for _, r := range Printable(s) {
		if strings.ContainsRune("\\`*_[]<>|&~#$!:@", r) {
			b.WriteByte('\\')
		}
		b.WriteRune(r)
	}
	return b.String()
}
