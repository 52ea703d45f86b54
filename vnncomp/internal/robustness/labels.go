package robustness

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"deepmip/vnncomp/internal/dataset"
)

// labelling is a set's labels in the model's terms.
type labelling struct {
	labels []label  // nil if each sample is held to the model's own prediction
	names  []string // of the classes, or nil
	note   string   // what was assumed to get them, or empty
}

// readValues reads a regressor's labels.
func readValues(set *dataset.Set, outputs int) (labelling, error) {
	var l labelling
	for _, sample := range set.Samples {
		if len(sample.Label) != outputs {
			return l, fmt.Errorf("%s: the label has %d values, but the model has %d outputs", sample.Place, len(sample.Label), outputs)
		}
		values := make([]float64, outputs)
		for i, cell := range sample.Label {
			var err error
			if values[i], err = dataset.ParseNumber(cell); err != nil {
				return l, fmt.Errorf("%s: the label %q %w", sample.Place, cell, err)
			}
		}
		l.labels = append(l.labels, label{values: values})
	}
	return l, nil
}

// readClasses reads a classifier's labels: numbers, names or one-hot rows. Without given names, the
// labels' own are taken in alphabetical order, as scikit-learn, Keras and torchvision number them.
func readClasses(set *dataset.Set, classes int, names []string) (labelling, error) {
	l := labelling{names: names}
	var distinct []string
	for _, sample := range set.Samples {
		distinct = append(distinct, sample.Label[0])
	}
	slices.Sort(distinct)
	distinct = slices.Compact(distinct)
	class := func(cell string) (int, bool) { return classNumber(cell, classes) }
	isNamed := func(cell string) bool { return slices.Contains(l.names, cell) }
	isNumeric := func(cell string) bool { _, err := dataset.ParseNumber(cell); return err == nil }
	switch {
	case len(set.Samples[0].Label) > 1:
	case names != nil && (slices.ContainsFunc(distinct, isNamed) || slices.ContainsFunc(names, isNumeric)):
		class = l.byName
	case names == nil && !slices.ContainsFunc(distinct, isNumeric):
		if len(distinct) != classes || distinct[0] == "" {
			return l, fmt.Errorf("%s: the labels in %s have %d names, such as %q, but the model has %d classes: list those in its order with --classes",
				set.Samples[0].Place, set.Labels, len(distinct), distinct[0], classes)
		}
		l.names = distinct
		l.note = "numbered in alphabetical order"
		class = l.byName
	case names == nil && classes == 2 && slices.ContainsFunc(distinct, func(cell string) bool { return sameNumber(cell, "-1") }):
		l.names = []string{"-1", "1"}
		l.note = "with -1 as class 0"
		class = l.byName
	}
	for _, sample := range set.Samples {
		number, ok := class(sample.Label[0])
		if len(sample.Label) > 1 {
			number, ok = hotClass(sample.Label, classes)
		}
		if !ok {
			return l, fmt.Errorf("%s: the label %q, in %s, is not one of the model's classes, %s: see --label-column and --classes",
				sample.Place, strings.Join(sample.Label, " "), set.Labels, l.classesText(classes))
		}
		l.labels = append(l.labels, label{class: number})
	}
	return l, nil
}

func (l *labelling) byName(cell string) (int, bool) {
	class := slices.IndexFunc(l.names, func(name string) bool { return name == cell || sameNumber(name, cell) })
	return class, class >= 0
}

func (l *labelling) classesText(classes int) string {
	if l.names == nil {
		return fmt.Sprintf("0 to %d", classes-1)
	}
	return fmt.Sprintf("%q", l.names)
}

// name is a label for people.
func (l *labelling) name(of label) string {
	if l.names == nil || of.values != nil {
		return of.String()
	}
	return l.names[of.class]
}

func sameNumber(a, b string) bool {
	x, errA := dataset.ParseNumber(a)
	y, errB := dataset.ParseNumber(b)
	return errA == nil && errB == nil && x == y
}

func classNumber(cell string, classes int) (int, bool) {
	n, err := dataset.ParseNumber(cell)
	return int(n), err == nil && n == math.Trunc(n) && 0 <= n && n < float64(classes)
}

func hotClass(cells []string, classes int) (int, bool) {
	hot := slices.IndexFunc(cells, func(cell string) bool { return sameNumber(cell, "1") })
	for i, cell := range cells {
		if i != hot && !sameNumber(cell, "0") {
			return 0, false
		}
	}
	return hot, hot >= 0 && len(cells) == classes
}
