// Package dataset reads samples and their labels as people keep them: in a table, in NumPy's
// files, or as pictures with a folder for each class. It says how it read them, and stops with the
// flag to give where a file leaves a choice open.
package dataset

import (
	"context"
	"fmt"
	"os"

	"deepmip/vnncomp/internal/common/textfile"
	"deepmip/vnncomp/internal/robustness/jpeg"
	"deepmip/vnncomp/internal/robustness/npy"
)

// Layout says what a sample should look like, and where its parts are. A column is given by its
// name, its number from 1, "first" or "last".
type Layout struct {
	Size int // the values in a sample

	LabelColumns []string // empty means the one that the table suggests; "none" means none
	IDColumn     string
	SkipColumns  []string
	InputColumns []string // in the model's order; empty means all that have no other role

	Header *bool // whether a table has one; nil lets its cells decide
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

// Open tells the kind of data from its content. A file may be gzipped. The names, if given, are
// those of the samples' and the labels' arrays in an NPZ file.
func Open(ctx context.Context, path string, arrayNames []string) (Source, error) {
	var stream textfile.Stream
	starts := func(prefix string) bool { return stream.ReaderAt != nil && stream.HasPrefix(prefix) }
	if !isFolder(path) {
		var err error
		if stream, err = textfile.Open(ctx, path); err != nil {
			return nil, err
		}
	}
	switch {
	case starts("PK\x03\x04"):
		return openArchive(ctx, path, stream, arrayNames)
	case len(arrayNames) > 0:
		return nil, fmt.Errorf("%s: --arrays is for NPZ files", path)
	case isFolder(path):
		return openFolder(path)
	case starts(npy.Magic):
		samples, err := openArray(path, stream)
		return &arrays{path: path, samples: samples}, err
	case starts(pngMagic), starts(jpeg.Magic):
		return openPicture(ctx, path, stream)
	}
	return openTable(path, stream)
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// refuseColumns is for data that has no columns to choose from.
func (l Layout) refuseColumns(path string) error {
	if len(l.LabelColumns) > 0 && !l.unlabelled() || l.IDColumn != "" || len(l.SkipColumns)+len(l.InputColumns) > 0 {
		return fmt.Errorf("%s: the flags that name columns are for tables", path)
	}
	return nil
}

func (l Layout) unlabelled() bool { return len(l.LabelColumns) == 1 && l.LabelColumns[0] == "none" }
