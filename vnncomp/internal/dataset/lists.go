package dataset

import (
	"context"
	"fmt"
	"slices"
)

// List is a small file that goes with a set: its labels, or a radius for each feature.
type List struct {
	path string
	rows [][]string
	text bool // so it may start with a header
}

// OpenList reads an array or a table.
func OpenList(ctx context.Context, path string) (*List, error) {
	source, err := Open(ctx, path, nil)
	if err != nil {
		return nil, err
	}
	list := &List{path: path}
	switch source := source.(type) {
	case *arrays:
		list.rows = arrayRows(source.samples)
	case *table:
		list.text = true
		for _, row := range source.rows {
			if !isComment(row.Cells) {
				list.rows = append(list.rows, row.Cells)
			}
		}
	}
	if len(list.rows) == 0 {
		return nil, fmt.Errorf("%s: expected an NPY file or a table, with at least one value", path)
	}
	return list, nil
}

// Cells returns all values in order, without a header of names.
func (l *List) Cells() []string {
	if l.text && len(l.rows) > 1 && !slices.ContainsFunc(l.rows[0], startsLikeNumber) {
		return slices.Concat(l.rows[1:]...)
	}
	return slices.Concat(l.rows...)
}

// Label gives each sample of set the label in its row of the list.
func (l *List) Label(set *Set) error {
	rows := l.rows
	if l.text && len(rows) > 1 && isListHeader(rows[0], rows[1]) {
		indexed := namesID(rows[0][0]) && len(rows[0]) > 1
		rows = slices.Clone(rows[1:])
		for i := range rows {
			if indexed {
				rows[i] = rows[i][1:]
			}
		}
	}
	if len(rows) == 1 && len(rows[0]) == len(set.Samples) {
		rows = slices.Collect(slices.Chunk(rows[0], 1))
	}
	if err := set.attach(rows, l.path); err != nil {
		return fmt.Errorf("%s: %w", l.path, err)
	}
	return nil
}

func isListHeader(first, second []string) bool {
	namesOverNumbers := !slices.ContainsFunc(first, isNumber) && isNumber(second[len(second)-1])
	return namesOverNumbers || slices.ContainsFunc(first, namesLabel) || first[0] == ""
}

func (s *Set) attach(labels [][]string, origin string) error {
	if len(labels) != len(s.Samples) {
		return fmt.Errorf("there are %d labels for %d samples", len(labels), len(s.Samples))
	}
	for i, label := range labels {
		s.Samples[i].Label = label
	}
	s.Labels = origin
	s.LabelsAssumed = false
	return nil
}
