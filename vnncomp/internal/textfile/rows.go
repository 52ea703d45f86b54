package textfile

import (
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// Row is one record of a table.
type Row struct {
	Line  int // where it starts, counted from 1
	Cells []string
}

// Rows reads a table whose cells are separated by commas, semicolons or tabs. Cells are trimmed,
// and rows with nothing in them are skipped. Rows may differ in length.
func Rows(path string) ([]Row, error) {
	text, err := Read(context.Background(), path)
	if err != nil {
		return nil, err
	}
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	comma := separator(text)
	if first, _, _ := strings.Cut(text, "\n"); len(first) == 5 && strings.HasPrefix(first, "sep=") {
		comma, text = first[4], text[5:] // a spreadsheet's hint
	}
	reader := csv.NewReader(strings.NewReader(trimAfterQuotes(text, comma)))
	reader.Comma, reader.FieldsPerRecord = rune(comma), -1
	reader.LazyQuotes, reader.TrimLeadingSpace = true, comma != '\t'
	var rows []Row
	for {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return rows, nil
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		for i, cell := range cells {
			cells[i] = strings.TrimSpace(cell)
		}
		if slices.ContainsFunc(cells, func(cell string) bool { return cell != "" }) {
			line, _ := reader.FieldPos(0)
			rows = append(rows, Row{line, cells})
		}
	}
}

// trimAfterQuotes drops blanks between a quote and the end of its cell. The CSV reader would take
// such a quote for text, and run the following cells together.
func trimAfterQuotes(text string, comma byte) string {
	blanks := strings.ReplaceAll(" \t", string(comma), "")
	var out strings.Builder
	out.Grow(len(text))
	for {
		before, after, found := strings.Cut(text, `"`)
		out.WriteString(before)
		if !found {
			return out.String()
		}
		out.WriteByte('"')
		text = after
		if escaped := before == ""; !escaped {
			if rest := strings.TrimLeft(after, blanks); rest == "" || rest[0] == comma || rest[0] == '\n' {
				text = rest
			}
		}
	}
}

// separator picks the character that splits the most of the first lines. Commas also occur within
// cells (decimal commas, lists of networks), so another character wins a tie if it splits a line
// more than once or as often as the comma does.
func separator(text string) byte {
	const candidates, sample = ",;\t", 50
	var lines, total [len(candidates)]int
	seen := 0
	for line := range strings.Lines(text) {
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
