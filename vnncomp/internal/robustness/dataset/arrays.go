package dataset

import (
	"archive/zip"
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"deepmip/vnncomp/internal/common/textfile"
	"deepmip/vnncomp/internal/robustness/npy"
)

// arrays are an array of samples and, from an NPZ file, perhaps one of labels.
type arrays struct {
	path            string
	samples, labels *arrayFile
	labelsName      string
}

// arrayFile is an NPY file, or one in an archive.
type arrayFile struct {
	*npy.File
	name string // for messages
}

func openArray(name string, source io.ReaderAt) (*arrayFile, error) {
	file, err := npy.Open(source)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return &arrayFile{file, name}, nil
}

func openArchive(ctx context.Context, path string, stream textfile.Stream, names []string) (Source, error) {
	if stream.Size < 0 { // a zip archive is read from its end
		data, err := stream.Bytes(ctx)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		stream = textfile.Stream{ReaderAt: bytes.NewReader(data), Size: int64(len(data))}
	}
	archive, err := zip.NewReader(stream, stream.Size)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	var present []string
	for _, file := range archive.File {
		if name, isArray := strings.CutSuffix(file.Name, ".npy"); isArray {
			present = append(present, name)
		}
	}
	if len(present) == 0 {
		return nil, fmt.Errorf("%s: this is a zip archive with no NumPy array: unpack it, save a spreadsheet as CSV, or save tensors with numpy.savez", path)
	}
	if len(names) == 0 {
		names = usualArrays(present)
	}
	absent := func(name string) bool { return !slices.Contains(present, name) }
	if len(names) == 0 || len(names) > 2 || slices.ContainsFunc(names, absent) {
		return nil, fmt.Errorf("%s: choose with --arrays SAMPLES,LABELS among the arrays %q", path, present)
	}
	member := func(name string) (*arrayFile, error) {
		file := archive.File[slices.IndexFunc(archive.File, func(f *zip.File) bool { return f.Name == name+".npy" })]
		return openArray(fmt.Sprintf("%s: array %q", path, name), textfile.Unpacked(func() (io.Reader, error) { return file.Open() }))
	}
	source := &arrays{path: path}
	source.samples, err = member(names[0])
	if err == nil && len(names) == 2 {
		source.labelsName = names[1]
		source.labels, err = member(names[1])
	}
	return source, err
}

// usualArrays picks the samples and the labels by their customary names. Test data comes first.
func usualArrays(present []string) []string {
	if len(present) == 1 {
		return present
	}
	find := func(pattern string, stems ...string) int {
		return slices.IndexFunc(present, func(name string) bool {
			return slices.ContainsFunc(stems, func(stem string) bool {
				return strings.EqualFold(name, fmt.Sprintf(pattern, stem))
			})
		})
	}
	for _, pattern := range []string{"%s_test", "test_%s", "%s"} {
		samples := find(pattern, "x", "images", "data", "inputs", "features", "arr_0")
		labels := find(pattern, "y", "labels", "label", "target", "targets", "arr_1")
		if samples >= 0 && labels >= 0 {
			return []string{present[samples], present[labels]}
		}
	}
	return nil
}

func (a *arrays) Shape() []int { return a.samples.Shape }

func (a *arrays) Read(layout Layout) (*Set, error) {
	if a.samples.IsText() {
		return nil, fmt.Errorf("%s: the samples are text, not numbers", a.path)
	}
	shape := a.samples.Shape
	set := new(Set)
	switch {
	case len(shape) > 0 && a.samples.width() == layout.Size:
		set.Shape = shape[1:]
	case a.samples.Len() == layout.Size:
		set.Shape = shape
	case len(shape) == 2 && a.labels == nil && a.hasFurtherColumns(layout):
		return a.readColumns(layout)
	default:
		return nil, sizeErrorf("%s: the array has the shape %v, but a sample should have the model's %d inputs", a.path, shape, layout.Size)
	}
	if err := layout.refuseColumns(a.path); err != nil {
		return nil, err
	}
	rows, all := layout.Size/a.samples.width(), allColumns(a.samples.width()) // of one sample
	set.start = a.counting(a.samples.Rows()/rows, func(i int, sample *Sample) error {
		sample.values = func(dst []float64) (_ []float64, err error) {
			for row := i * rows; row < (i+1)*rows && err == nil; row++ {
				dst, err = a.samples.appendRow(dst, row, all)
			}
			return dst, err
		}
		return nil
	})
	if a.labels == nil || layout.unlabelled() {
		return set, nil
	}
	list, err := a.labels.list()
	if err != nil {
		return nil, err
	}
	list.Label(set)
	set.Labels = fmt.Sprintf("array %q", a.labelsName)
	return set, nil
}

// counting starts cursors over so many samples, each of which fill completes.
func (a *arrays) counting(samples int, fill func(i int, sample *Sample) error) func() (cursor[Sample], error) {
	return func() (cursor[Sample], error) {
		i := -1
		return func() (Sample, error) {
			if i++; i >= samples {
				return Sample{}, io.EOF
			}
			sample := Sample{Place: Place{a.path, "[%d]", i}}
			err := fill(i, &sample)
			return sample, err
		}, nil
	}
}

// hasFurtherColumns reports whether a matrix has room for a label, or for the columns that are named.
func (a *arrays) hasFurtherColumns(layout Layout) bool {
	further := a.samples.Shape[1] - layout.Size
	return further > 0 && (further <= 2+len(layout.LabelColumns)+len(layout.SkipColumns) || len(layout.InputColumns) > 0)
}

// readColumns reads a matrix as a table without a header.
func (a *arrays) readColumns(layout Layout) (*Set, error) {
	head, err := readHead(a.samples.rows)
	if err != nil {
		return nil, err
	}
	c := &columns{rows: head, width: a.samples.width()}
	if err := c.assign(layout); err != nil {
		return nil, fmt.Errorf("%s: %w", a.path, err)
	}
	set := c.newSet()
	others := slices.Concat(c.ids, c.labels)
	set.start = a.counting(a.samples.Rows(), func(i int, sample *Sample) error {
		cells, err := a.samples.text(i, others)
		if err == nil {
			sample.ID, sample.Label = strings.Join(cells[:len(c.ids)], " "), cells[len(c.ids):]
			sample.values = func(dst []float64) ([]float64, error) { return a.samples.appendRow(dst, i, c.features) }
		}
		return err
	})
	return set, nil
}

// width is the number of elements for each index of the first axis.
func (a *arrayFile) width() int { return a.Len() / a.Rows() }

func (a *arrayFile) list() (*List, error) {
	head, err := readHead(a.rows)
	return &List{path: a.name, rows: a.rows, head: head, names: a.IsText()}, err
}

// rows writes the array as text, with a row for each index of its first axis.
func (a *arrayFile) rows() (cursor[textfile.Row], error) {
	if a.width() > textfile.MaxCells {
		return nil, fmt.Errorf("%s: %w", a.name, textfile.ErrTooWide)
	}
	all, i := allColumns(a.width()), -1
	return func() (textfile.Row, error) {
		if i++; i >= a.Rows() {
			return textfile.Row{}, io.EOF
		}
		cells, err := a.text(i, all)
		return textfile.Row{Line: i, Cells: cells}, err
	}, nil
}

func (a *arrayFile) text(row int, columns []int) ([]string, error) {
	block, first, err := a.Row(row)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", a.name, err)
	}
	cells := make([]string, len(columns))
	for i, column := range columns {
		cells[i] = block.Text(first + column)
	}
	return cells, nil
}

func (a *arrayFile) appendRow(dst []float64, row int, columns []int) ([]float64, error) {
	block, first, err := a.Row(row)
	if err != nil {
		return nil, err
	}
	dst = slices.Grow(dst, len(columns))
	for _, column := range columns {
		n := block.Number(first + column)
		if !isFinite(n) {
			return nil, fmt.Errorf("value %d is %v, not a finite number", len(dst), n)
		}
		dst = append(dst, n)
	}
	return dst, nil
}
