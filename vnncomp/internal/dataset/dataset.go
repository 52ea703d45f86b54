// Package dataset reads samples and their labels as people keep them: in a table, in NumPy's
// files, or as pictures with a folder for each class. It says how it read them, and stops with the
// flag to give where a file leaves a choice open.
package dataset

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"os"

	"deepmip/vnncomp/internal/npy"
	"deepmip/vnncomp/internal/textfile"
)

// Layout says what a sample should look like, and where its parts are. A column is given by its
// name, its number from 1, "first" or "last".
type Layout struct {
	Size int // the values in a sample

	LabelColumns []string // empty means the one that the table suggests; "none" means none
	IDColumn     string
	SkipColumns  []string
	InputColumns []string // in the model's order; empty means all that have no other role
}

// Source is an opened file or folder. It may be read in several layouts.
type Source interface {
	// Shape is that of all the data: an array's own, or the number of pictures with their height,
	// width and channels. It is nil for a table.
	Shape() []int
	// Read fails with a *SizeError if the samples do not have the layout's size.
	Read(Layout) (*Set, error)
}

// SizeError says that the samples do not fit the model's input.
type SizeError struct{ message string }

func (e *SizeError) Error() string { return e.message }

func sizeErrorf(format string, args ...any) error { return &SizeError{fmt.Sprintf(format, args...)} }

// Set is a list of samples, which is never empty.
type Set struct {
	Samples []Sample
	// Shape is that of one sample, or nil if it is just a row.
	Shape []int
	// Features are the names of a sample's values, if the table has a header.
	Features []string
	// White is a picture's greatest possible value. It is 0 for other data.
	White float64

	// Labels and IDs say in words where these came from. They are empty if there are none.
	Labels, IDs string
	// LabelsAssumed means that nothing but custom put the labels in the first column.
	LabelsAssumed bool

	values func(i int) ([]float64, error)
}

// Sample is what is known of a sample beside its values.
type Sample struct {
	Place string // for messages: a file, with a line or an index
	ID    string
	Label []string // one cell, or one for each output; empty if the set has no labels
}

// Values decodes sample i. They are finite, and the caller may change them.
func (s *Set) Values(i int) ([]float64, error) {
	values, err := s.values(i)
	if err == nil {
		return values, nil
	}
	return nil, fmt.Errorf("%s: %w", s.Samples[i].Place, err)
}

// Range describes all the values of a set.
type Range struct {
	Least, Greatest float64
	Whole           bool // every one is a whole number
}

// Range reads every sample, unless they are pictures, and so finds any fault in them.
func (s *Set) Range(ctx context.Context) (Range, error) {
	if s.White > 0 {
		return Range{Greatest: s.White, Whole: true}, nil
	}
	r := Range{Least: math.Inf(1), Greatest: math.Inf(-1), Whole: true}
	for i := range s.Samples {
		values, err := s.Values(i)
		if err = errors.Join(err, ctx.Err()); err != nil {
			return r, err
		}
		for _, v := range values {
			r.Least = min(r.Least, v)
			r.Greatest = max(r.Greatest, v)
			r.Whole = r.Whole && v == math.Trunc(v)
		}
	}
	return r, nil
}

// Open tells the kind of data from its content. A file may be gzipped. The names, if given, are
// those of the samples' and the labels' arrays in an NPZ file.
func Open(ctx context.Context, path string, arrayNames []string) (Source, error) {
	info, err := os.Stat(path)
	isFolder := err == nil && info.IsDir()
	var data []byte
	if !isFolder {
		if data, err = textfile.Bytes(ctx, path); err != nil {
			return nil, err
		}
	}
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case starts("PK\x03\x04"):
		return openArchive(path, data, arrayNames)
	case len(arrayNames) > 0:
		return nil, fmt.Errorf("%s: --arrays is for NPZ files", path)
	case isFolder:
		return openFolder(path)
	case starts(npy.Magic):
		return openArray(path, data)
	case starts("\x89PNG"), starts("\xff\xd8\xff"):
		return openPicture(path, data)
	}
	return openTable(path, data)
}

// refuseColumns is for data that has no columns to choose from.
func (l Layout) refuseColumns(path string) error {
	if len(l.LabelColumns) > 0 && !l.unlabelled() || l.IDColumn != "" || len(l.SkipColumns)+len(l.InputColumns) > 0 {
		return fmt.Errorf("%s: the flags that name columns are for tables", path)
	}
	return nil
}

func (l Layout) unlabelled() bool { return len(l.LabelColumns) == 1 && l.LabelColumns[0] == "none" }
