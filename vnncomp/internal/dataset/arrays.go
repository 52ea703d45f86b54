package dataset

import (
	"archive/zip"
	"bytes"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"deepmip/vnncomp/internal/npy"
	"deepmip/vnncomp/internal/textfile"
)

// arrays are an array of samples and, from an NPZ file, perhaps one of labels.
type arrays struct {
	path            string
	samples, labels *npy.Array
	labelsName      string
}

func openArray(path string, data []byte) (Source, error) {
	array, err := npy.Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return &arrays{path: path, samples: array}, nil
}

func openArchive(path string, data []byte, names []string) (Source, error) {
	archive, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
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
	source := &arrays{path: path}
	source.samples, err = readMember(archive, names[0])
	if err == nil && len(names) == 2 {
		source.labelsName = names[1]
		source.labels, err = readMember(archive, names[1])
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return source, nil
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

func readMember(archive *zip.Reader, name string) (*npy.Array, error) {
	index := slices.IndexFunc(archive.File, func(f *zip.File) bool { return f.Name == name+".npy" })
	file := archive.File[index]
	if file.UncompressedSize64 > textfile.MaxSize {
		return nil, fmt.Errorf("array %q is larger than the limit of %d MiB", name, textfile.MaxSize>>20)
	}
	member, err := file.Open()
	if err != nil {
		return nil, fmt.Errorf("array %q: %w", name, err)
	}
	defer member.Close()
	data, err := io.ReadAll(member) // which fails beyond the stated size
	if err != nil {
		return nil, fmt.Errorf("array %q: %w", name, err)
	}
	array, err := npy.Parse(data)
	if err != nil {
		return nil, fmt.Errorf("array %q: %w", name, err)
	}
	return array, nil
}

func (a *arrays) Shape() []int { return a.samples.Shape }

func (a *arrays) Read(layout Layout) (*Set, error) {
	if a.samples.IsText() {
		return nil, fmt.Errorf("%s: the samples are text, not numbers", a.path)
	}
	shape := a.samples.Shape
	set := &Set{values: func(i int) ([]float64, error) { return numbers(a.samples, i*layout.Size, layout.Size) }}
	switch {
	case len(shape) > 0 && a.samples.Len() == shape[0]*layout.Size:
		set.Shape = shape[1:]
	case a.samples.Len() == layout.Size:
		set.Shape = shape
	case len(shape) == 2 && a.labels == nil && a.hasFurtherColumns(layout):
		return a.asTable().Read(layout)
	default:
		return nil, sizeErrorf("%s: the array has the shape %v, but a sample should have the model's %d inputs", a.path, shape, layout.Size)
	}
	if err := layout.refuseColumns(a.path); err != nil {
		return nil, err
	}
	for i := range a.samples.Len() / layout.Size {
		set.Samples = append(set.Samples, Sample{Place: fmt.Sprintf("%s[%d]", a.path, i)})
	}
	if a.labels == nil || layout.unlabelled() {
		return set, nil
	}
	if err := set.attach(arrayRows(a.labels), fmt.Sprintf("array %q", a.labelsName)); err != nil {
		return nil, fmt.Errorf("%s: %w", a.path, err)
	}
	return set, nil
}

// hasFurtherColumns reports whether a matrix has room for a label, or for the columns that are named.
func (a *arrays) hasFurtherColumns(layout Layout) bool {
	further := a.samples.Shape[1] - layout.Size
	return further > 0 && (further <= 2+len(layout.LabelColumns)+len(layout.SkipColumns) || len(layout.InputColumns) > 0)
}

func (a *arrays) asTable() *table {
	t := &table{path: a.path, placeFormat: "%s[%d]"}
	for i, cells := range arrayRows(a.samples) {
		t.rows = append(t.rows, textfile.Row{Line: i, Cells: cells})
	}
	return t
}

// arrayRows writes an array as text, with a row for each index of its first axis.
func arrayRows(array *npy.Array) [][]string {
	cells := make([]string, array.Len())
	for i := range cells {
		cells[i] = array.Text(i)
	}
	if len(array.Shape) == 0 {
		return [][]string{cells}
	}
	return slices.Collect(slices.Chunk(cells, len(cells)/array.Shape[0]))
}

func numbers(array *npy.Array, first, count int) ([]float64, error) {
	values := make([]float64, count)
	for i := range values {
		values[i] = array.Number(first + i)
		if math.IsNaN(values[i]) || math.IsInf(values[i], 0) {
			return nil, fmt.Errorf("value %d is %v, not a finite number", i, values[i])
		}
	}
	return values, nil
}
