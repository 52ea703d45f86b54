package dataset

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"deepmip/vnncomp/internal/common/textfile"
)

// columns gives each column of a table its role. The flags come first, then the header's names,
// then what the cells hold. Only as many columns get a role as the model's inputs leave over.
type columns struct {
	header []string // nil if there is none
	rows   []textfile.Row
	width  int

	features, labels, ids []int // a column is a feature until it is taken
	chosen                []int // by Layout.InputColumns
	assumed               bool  // see Set.LabelsAssumed
}

func (c *columns) assign(layout Layout) error {
	c.features = allColumns(c.width)
	if err := c.applyFlags(layout); err != nil {
		return err
	}
	wantLabel := len(layout.LabelColumns) == 0
	if wantLabel && c.take(&c.labels, c.find(c.named(namesLabel))) {
		wantLabel = false
	}
	if len(layout.InputColumns) > 0 {
		return c.keepChosen(layout.Size, wantLabel)
	}
	surplus := func() int { return len(c.features) - layout.Size }
	// With one column over, a first column that merely counts is the labels 0, 1, 2, ...
	for found := true; found && surplus() > 0; {
		found = c.take(&c.ids, c.findID(surplus() > 1 || !wantLabel))
	}
	if wantLabel && surplus() == 1 {
		c.takeUnnamedLabel()
	}
	if wantLabel && surplus() > 1 && c.find(c.holdsText) >= 0 {
		c.take(&c.labels, c.find(c.suggestsLabel))
	}
	var notes []int // text can be no input
	for found := len(c.labels) > 0; found && surplus() > 0; {
		found = c.take(&notes, c.find(func(column int) bool { return !c.holdsNumbers(column) }))
	}
	if surplus() == 0 {
		return nil
	}
	message := fmt.Sprintf("expected the model's %d inputs and perhaps a label, but found %d cells", layout.Size, c.width)
	if len(c.labels) > 0 {
		message += fmt.Sprintf(", with the label in %s", c.describe(c.labels))
	}
	if surplus() > 0 {
		message += ": name the others with --label-column, --id-column or --skip-columns, or the inputs with --input-columns"
	}
	return &SizeError{message}
}

// keepChosen makes the columns that a flag chose the features, and looks for ids and labels among the rest.
func (c *columns) keepChosen(size int, wantLabel bool) error {
	if len(c.ids) == 0 {
		c.take(&c.ids, c.find(c.named(namesID)))
	}
	if wantLabel && len(c.features) == 1 {
		c.take(&c.labels, c.features[0])
	}
	c.features = c.chosen
	if len(c.chosen) != size {
		return sizeErrorf("--input-columns names %d columns, but the model has %d inputs", len(c.chosen), size)
	}
	return nil
}

func (c *columns) applyFlags(layout Layout) error {
	var skipped []int
	take := func(flag string, role *[]int, names ...string) error {
		for _, name := range names {
			column, err := c.lookUp(name)
			if err != nil {
				return fmt.Errorf("%s: %w", flag, err)
			}
			if !c.take(role, column) {
				return fmt.Errorf("%s: the column %q is named twice", flag, name)
			}
		}
		return nil
	}
	if !layout.unlabelled() {
		if err := take("--label-column", &c.labels, layout.LabelColumns...); err != nil {
			return err
		}
	}
	if layout.IDColumn != "" {
		if err := take("--id-column", &c.ids, layout.IDColumn); err != nil {
			return err
		}
	}
	if err := take("--input-columns", &c.chosen, layout.InputColumns...); err != nil {
		return err
	}
	return take("--skip-columns", &skipped, layout.SkipColumns...)
}

func (c *columns) lookUp(name string) (int, error) {
	if column := slices.Index(c.header, name); column >= 0 {
		return column, nil
	}
	if column := slices.IndexFunc(c.header, func(h string) bool { return strings.EqualFold(h, name) }); column >= 0 {
		return column, nil
	}
	number, err := strconv.Atoi(name)
	switch {
	case name == "first":
		return 0, nil
	case name == "last":
		return c.width - 1, nil
	case err == nil && 1 <= number && number <= c.width:
		return number - 1, nil
	}
	return 0, fmt.Errorf("there is no column %q: give a name from the header, a number from 1 to %d, first or last", name, c.width)
}

// take gives a feature another role. It reports false if column is no feature, or is -1.
func (c *columns) take(role *[]int, column int) bool {
	at := slices.Index(c.features, column)
	if at < 0 {
		return false
	}
	c.features = slices.Delete(c.features, at, at+1)
	*role = append(*role, column)
	return true
}

// find returns the first feature that matches, or -1.
func (c *columns) find(matches func(column int) bool) int {
	at := slices.IndexFunc(c.features, matches)
	if at < 0 {
		return -1
	}
	return c.features[at]
}

func (c *columns) named(matches func(name string) bool) func(column int) bool {
	return func(column int) bool { return c.header != nil && matches(c.header[column]) }
}

func (c *columns) holdsNumbers(column int) bool {
	return slices.ContainsFunc(c.rows, func(row textfile.Row) bool { return IsNumber(row.Cells[column]) })
}

// holdsText reports whether a column has no number, and yet not only missing values.
func (c *columns) holdsText(column int) bool {
	return !c.holdsNumbers(column) && slices.ContainsFunc(c.rows, func(row textfile.Row) bool { return !IsMissing(row.Cells[column]) })
}

func (c *columns) hasDecimalComma() bool {
	return c.find(func(column int) bool {
		return slices.ContainsFunc(c.rows, func(row textfile.Row) bool { return strings.Contains(row.Cells[column], ",") })
	}) >= 0
}

func (c *columns) findID(byContent bool) int {
	if column := c.find(c.named(namesID)); column >= 0 {
		return column
	}
	if !byContent || c.features[0] != 0 {
		return -1
	}
	distinct := map[string]bool{}
	for _, row := range c.rows {
		distinct[row.Cells[0]] = true
	}
	if c.header == nil && countsRows(c.rows) || len(distinct) == len(c.rows) && c.holdsText(0) {
		return 0
	}
	return -1
}

// countsRows reports whether the first column is 0, 1, 2, ... or 1, 2, 3, ...
func countsRows(rows []textfile.Row) bool {
	start := 0
	if rows[0].Cells[0] == "1" {
		start = 1
	}
	for i, row := range rows {
		if row.Cells[0] != strconv.Itoa(start+i) {
			return false
		}
	}
	return len(rows) > 1
}

// takeUnnamedLabel picks the one column that the inputs do not need: the one with text, or an end of the row with
// a name that labels often have, or else the first.
func (c *columns) takeUnnamedLabel() {
	if c.take(&c.labels, c.find(c.holdsText)) {
		return
	}
	first, last := c.features[0], c.features[len(c.features)-1]
	if !c.suggestsLabel(first) && c.suggestsLabel(last) {
		c.take(&c.labels, last)
		return
	}
	c.assumed = !c.suggestsLabel(first)
	c.take(&c.labels, first)
}

// suggestsLabel reports whether a column has a name that labels often have, and features sometimes.
func (c *columns) suggestsLabel(column int) bool {
	if c.header == nil {
		return false
	}
	if oneOf(c.header[column], "y") {
		return !slices.ContainsFunc(c.header, func(name string) bool { return oneOf(name, "x") })
	}
	return oneOf(c.header[column], "y_true", "y_test", "outcome", "output", "species", "category", "digit")
}

// newSet describes the samples that the columns give.
func (c *columns) newSet() *Set {
	set := &Set{Labels: c.describe(c.labels), IDs: c.describe(c.ids), LabelsAssumed: c.assumed}
	if c.header != nil {
		set.Features, set.LabelNames = pick(c.header, c.features), pick(c.header, c.labels)
	}
	return set
}

func (c *columns) describe(columns []int) string {
	var parts []string
	for _, column := range columns {
		part := fmt.Sprintf("column %d", column+1)
		if c.header != nil && c.header[column] != "" {
			part += fmt.Sprintf(" (%q)", c.header[column])
		}
		parts = append(parts, part)
	}
	return strings.Join(parts, ", ")
}

func oneOf(name string, names ...string) bool { return slices.Contains(names, strings.ToLower(name)) }

func namesLabel(name string) bool { return oneOf(name, "label", "labels", "class", "target") }

func namesID(name string) bool {
	isLabel := oneOf(name, "class_id", "label_id", "category_id", "target_id", "classid", "labelid")
	endsInID := strings.HasSuffix(strings.ToLower(name), "_id") || strings.HasSuffix(name, "Id") || strings.HasSuffix(name, " ID")
	return endsInID && !isLabel || oneOf(name, "", "id", "index", "idx", "row", "unnamed: 0", "file", "filename", "path")
}

func allColumns(width int) []int {
	columns := make([]int, width)
	for i := range columns {
		columns[i] = i
	}
	return columns
}
