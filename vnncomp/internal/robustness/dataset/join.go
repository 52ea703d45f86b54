package dataset

import (
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"deepmip/vnncomp/internal/common/textfile"
)

// join pairs the samples with the rows of a list of labels.
type join struct {
	list              string
	samples           cursor[Sample]
	labels            cursor[[]string]
	hasIDs, checksIDs bool
	paired            int
}

func (j *join) next() (Sample, error) {
	sample, sampleErr := j.samples()
	label, labelErr := j.labels()
	for _, err := range []error{sampleErr, labelErr} {
		if err != nil && !errors.Is(err, io.EOF) {
			return sample, err
		}
	}
	switch {
	case sampleErr != nil && labelErr != nil:
		return sample, io.EOF
	case sampleErr != nil:
		return sample, j.mismatch(j.paired+1+remaining(j.labels), j.paired)
	case labelErr != nil:
		return sample, j.mismatch(j.paired, j.paired+1+remaining(j.samples))
	case j.checksIDs && label[0] != sample.ID && !SameNumber(label[0], sample.ID):
		return sample, fmt.Errorf("%s: label %d is for %q, but that sample is %q: list the labels in the samples' order", j.list, j.paired, label[0], sample.ID)
	case j.hasIDs:
		label = withoutID(label)
	}
	j.paired++
	sample.Label = label
	return sample, nil
}

func (j *join) mismatch(labels, samples int) error {
	hint := ""
	if labels == samples+1 {
		hint = `: if the first is a header, make it "label"`
	}
	return fmt.Errorf("%s: there are %d labels for %d samples%s", j.list, labels, samples, hint)
}

func remaining[T any](next cursor[T]) int {
	n := 0
	for _, err := next(); err == nil; _, err = next() {
		n++
	}
	return n
}

func withoutID(cells []string) []string {
	if len(cells) == 1 {
		return []string{""}
	}
	return cells[1:]
}

// byFileName looks each picture up in the list, which may name it with or without its folders and
// its extension, in any order, and among other pictures.
func (j *join) byFileName() (cursor[Sample], error) {
	listed := map[string][]string{} // nil for a name with two different labels
	cells, err := j.labels()
	for ; err == nil && len(listed) <= textfile.MaxCells; cells, err = j.labels() {
		cells = textfile.Row{Cells: cells}.Clone().Cells
		file := strings.ReplaceAll(cells[0], `\`, "/")
		for _, name := range []string{file, path.Base(file)} {
			label := withoutID(cells)
			if earlier, known := listed[name]; known && !slices.Equal(earlier, label) {
				label = nil
			}
			listed[name] = label
		}
	}
	if err == nil {
		err = fmt.Errorf("%s: the list has more than the limit of %d names", j.list, textfile.MaxCells)
	}
	if !errors.Is(err, io.EOF) {
		return nil, err
	}
	return func() (Sample, error) {
		sample, err := j.samples()
		if err != nil {
			return sample, err
		}
		base := path.Base(sample.ID)
		for _, name := range []string{sample.ID, base, strings.TrimSuffix(base, path.Ext(base))} {
			if sample.Label = listed[name]; sample.Label != nil {
				return sample, nil
			}
		}
		return sample, fmt.Errorf("%s: the list has no label for %q, or two that differ", j.list, sample.ID)
	}, nil
}
