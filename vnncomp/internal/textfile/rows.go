package textfile

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// Row is one record of a table.
type Row struct {
	Line  int // where it starts, counted from 1
	Cells []string
}

// Rows reads a table whose cells are separated by commas, semicolons or tabs. Cells are trimmed,
// and rows with nothing in them are skipped. Rows may differ in length.
func Rows(path string) ([]Row, error) {
	data, err := Bytes(context.Background(), path)
	if err != nil {
		return nil, err
	}
	return RowsOf(path, data)
}

// RowsOf is Rows for what Bytes has read. It takes data over.
func RowsOf(path string, data []byte) ([]Row, error) {
	text, err := decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return split(path, text)
}

func split(path, text string) ([]Row, error) {
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	comma := separator(text)
	if first, _, _ := strings.Cut(text, "\n"); len(first) == 5 && strings.HasPrefix(first, "sep=") && first[4] < utf8.RuneSelf {
		comma, text = first[4], text[5:] // a spreadsheet's hint
	}
	var rows []Row
	for line := 1; text != ""; {
		cells, rest, ok := record(text, comma)
		if !ok {
			return nil, fmt.Errorf("%s:%d: a quote is not closed at the end of its cell", path, line)
		}
		if slices.ContainsFunc(cells, func(cell string) bool { return cell != "" }) {
			rows = append(rows, Row{line, cells})
		}
		line += strings.Count(text[:len(text)-len(rest)], "\n")
		text = rest
	}
	return rows, nil
}

// record splits off the first record. Unlike encoding/csv it allows blanks around a quoted cell
// and quotes within a plain one, yet never lets an open quote swallow the rows after it.
func record(text string, comma byte) (cells []string, rest string, ok bool) {
	blanks, ends := strings.ReplaceAll(" \t", string(comma), ""), string(comma)+"\n"
	for {
		var cell string
		if text = strings.TrimLeft(text, blanks); strings.HasPrefix(text, `"`) {
			end := 0
			for end < len(text) && text[end] == '"' { // the opening quote, or the second of a pair
				next := strings.IndexByte(text[end+1:], '"')
				if next < 0 {
					return nil, "", false
				}
				end += next + 2
			}
			cell, text = strings.ReplaceAll(text[1:end-1], `""`, `"`), strings.TrimLeft(text[end:], blanks)
		} else if end := strings.IndexAny(text, ends); end >= 0 {
			cell, text = text[:end], text[end:]
		} else {
			cell, text = text, ""
		}
		cells = append(cells, strings.TrimSpace(cell))
		if text == "" || text[0] != comma {
			return cells, strings.TrimPrefix(text, "\n"), text == "" || text[0] == '\n'
		}
		text = text[1:]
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
