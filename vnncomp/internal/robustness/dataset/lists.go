package dataset

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"deepmip/vnncomp/internal/common/textfile"
)

// List is a file that goes with a set: its labels, or a radius for each feature.
type List struct {
	path  string
	rows  func() (cursor[textfile.Row], error)
	head  []textfile.Row // without comments
	text  bool           // so it may have a header and comments
	names bool           // see Set.LabelsAreNames
}

// OpenList reads an array or a table.
func OpenList(ctx context.Context, path string) (*List, error) {
	source, err := Open(ctx, path, nil)
	if err != nil {
		return nil, err
	}
	switch source := source.(type) {
	case *arrays:
		return source.samples.list()
	case *table:
		head := slices.DeleteFunc(source.head, func(row textfile.Row) bool { return looksLikeComment(row.Cells) })
		if len(head) > 0 {
			return &List{path: path, rows: source.rows, head: head, text: true}, nil
		}
	}
	return nil, fmt.Errorf("%s: expected an NPY file or a table, with at least one value", path)
}

// after returns the rows below a line. A row with a # is a comment, unless it is an id and a label
// of the given width.
func (l *List) after(line, widthWithID int) (cursor[[]string], error) {
	next, err := l.rows()
	return func() ([]string, error) {
		for {
			row, err := next()
			if err != nil || !l.text {
				return row.Cells, err
			}
			if cells := filled(row.Cells); row.Line > line && (!looksLikeComment(cells) || len(cells) == widthWithID) {
				return cells, nil
			}
		}
	}, err
}

// Cells returns all values in order, without a header of names. There may be as many as in one row of a table.
func (l *List) Cells() ([]string, error) {
	header := 0
	if len(l.head) > 1 && !slices.ContainsFunc(l.head[0].Cells, startsLikeNumber) {
		header = l.head[0].Line
	}
	next, err := l.after(header, 0)
	var all []string
	for err == nil && len(all) <= textfile.MaxCells {
		var cells []string
		cells, err = next()
		all = append(all, textfile.Row{Cells: cells}.Clone().Cells...)
	}
	switch {
	case err == nil:
		return nil, fmt.Errorf("%s: the list has more than the limit of %d values", l.path, textfile.MaxCells)
	case errors.Is(err, io.EOF):
		return all, nil
	}
	return nil, err
}

// Label gives each sample of set the label in its row of the list, or each picture the one beside
// its name. A list that does not match is an error when the set is read.
func (l *List) Label(set *Set) {
	set.LabelNames = nil
	body, header, idName, widthWithID := l.head, 0, "", 0
	if first := filled(body[0].Cells); l.text && len(body) > 1 && isListHeader(first, filled(body[1].Cells)) {
		body, header = body[1:], body[0].Line
		if namesID(first[0]) && len(first) > 1 {
			idName, widthWithID = first[0], len(first)
		}
	}
	allInOneRow := len(body) == 1 && widthWithID == 0 && set.hasSeveral()
	labels := func() (cursor[[]string], error) {
		if allInOneRow {
			return over(slices.Collect(slices.Chunk(filled(body[0].Cells), 1))), nil
		}
		return l.after(header, widthWithID)
	}
	samples := set.start
	byName := set.White > 0 && idName != "" && !oneOf(idName, "index", "idx", "row", "unnamed: 0")
	set.Labels, set.LabelsAreNames, set.OrderAssumed = l.path, l.names, set.unpadded && !byName
	set.start = func() (cursor[Sample], error) {
		j := &join{list: l.path, hasIDs: widthWithID > 0, checksIDs: idName != "" && set.IDs != "" && set.White == 0}
		var samplesErr, labelsErr error
		j.samples, samplesErr = samples()
		j.labels, labelsErr = labels()
		if err := errors.Join(samplesErr, labelsErr); err != nil || !byName {
			return j.next, err
		}
		return j.byFileName()
	}
}

func (s *Set) hasSeveral() bool {
	_, err := s.At(1)
	s.next = nil
	return err == nil
}

func isListHeader(first, second []string) bool {
	namesOverNumbers := !slices.ContainsFunc(first, IsNumber) && IsNumber(second[len(second)-1])
	return namesOverNumbers || slices.ContainsFunc(first, namesLabel) || first[0] == "" || len(first) > 1 && namesID(first[0])
}
