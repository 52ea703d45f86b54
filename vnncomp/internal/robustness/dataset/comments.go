package dataset

import (
	"fmt"
	"slices"
	"strings"
)

// A # at the start of a row may open a comment, take a sample out of the table, or be the first
// letter of an id. What the first column holds in the other rows tells these apart.

// looksLikeComment reports whether a row starts like a comment, and not with a spreadsheet's error such as
// #N/A. The fence around a table that was pasted from Markdown counts as a comment.
func looksLikeComment(cells []string) bool {
	rest, marked := strings.CutPrefix(cells[0], "#")
	if !marked {
		return strings.HasPrefix(cells[0], "```")
	}
	spreadsheetError := len(cells) > 1 && rest == strings.ToUpper(rest) && strings.ContainsAny(rest, "/!?")
	return !spreadsheetError
}

// mayBeSample reports whether a row that looks like a comment goes on with numbers where the table has them.
func mayBeSample(cells []string, numeric []int) bool {
	numbers := 0
	for _, column := range numeric {
		if 0 < column && column < len(cells) && IsNumber(cells[column]) {
			numbers++
		}
	}
	return 2*numbers > len(numeric)
}

// commentRule decides which of the rows that look like comments are comments, in one table.
type commentRule struct {
	features []int
	// The first column may hold a name, since it is no input and no label that is a number.
	named bool
	// The names are numbers in the rows that do not start with #.
	numbered bool
	// All the first rows of the table start with #.
	everywhere bool
}

func newCommentRule(c *columns) commentRule {
	numbered := c.holdsNumbers(0)
	return commentRule{
		features:   c.features,
		named:      !slices.Contains(c.features, 0) && (!numbered || !slices.Contains(c.labels, 0)),
		numbered:   numbered,
		everywhere: looksLikeComment(c.rows[0].Cells),
	}
}

// isComment fails if a row could as well be a sample.
func (m commentRule) isComment(cells []string) (bool, error) {
	switch {
	case !looksLikeComment(cells):
		return false, nil
	case m.everywhere:
		return !mayBeSample(cells, m.features), nil
	case !m.named || !mayBeSample(cells, m.features):
		return true, nil
	case m.numbered || cells[0] == "#" || strings.HasPrefix(cells[0], "# "):
		return false, fmt.Errorf("the row that starts with %q may be a sample or a comment: remove the #, or the row", cells[0])
	}
	return false, nil
}

// commentedHeader returns the names in a comment, as numpy.savetxt writes a header, or nil if it
// is an ordinary comment. A lone # may also be the name of a column of ids.
func commentedHeader(cells []string, width int) []string {
	names := slices.Clone(filled(cells))
	names[0] = strings.TrimLeft(names[0], "# ")
	if names[0] == "" && len(names) != width {
		names = names[1:]
	}
	namesRole := func(name string) bool { return oneOf(name, "id", "y", "species") }
	if slices.ContainsFunc(names, namesLabel) || len(names) == width && slices.ContainsFunc(names, namesRole) {
		return names
	}
	return nil
}
