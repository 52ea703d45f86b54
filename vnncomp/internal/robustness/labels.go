package robustness

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"deepmip/vnncomp/internal/common/textfile"
	"deepmip/vnncomp/internal/robustness/dataset"
)

// labelling says what a set's labels mean in the model's terms.
type labelling struct {
	// parse is nil if each sample is held to the model's own prediction. Its error reads on from the label.
	parse func(cells []string) (label, error)
	names []string // of the classes, or nil
	note  string   // what was assumed to get them, or empty
}

// name is a label for people.
func (l *labelling) name(of label) string {
	if l.names == nil || of.values != nil {
		return of.String()
	}
	return l.names[of.class]
}

// distinctLabels holds the first sample with each different label. A regressor's labels all differ, so
// past a limit it takes only one more, the first that is no number.
type distinctLabels struct {
	limit   int
	seen    map[string]bool
	samples []dataset.Sample // with only a Place and a Label
}

func newDistinctLabels(classes int) *distinctLabels {
	return &distinctLabels{limit: 2*classes + 16, seen: map[string]bool{}}
}

func (c *distinctLabels) add(sample dataset.Sample) {
	if len(sample.Label) == 0 || len(c.samples) > c.limit || len(c.samples) == c.limit && !hasText(sample) {
		return
	}
	if key := strings.Join(sample.Label, "\x00"); !c.seen[key] {
		c.seen[strings.Clone(key)] = true
		c.samples = append(c.samples, dataset.Sample{Place: sample.Place, Label: textfile.Row{Cells: sample.Label}.Clone().Cells})
	}
}

// cells lists the different labels in the order of text, if each is one cell.
func (c *distinctLabels) cells() []string {
	var cells []string
	for _, sample := range c.samples {
		cells = append(cells, sample.Label[0])
	}
	slices.Sort(cells)
	return cells
}

func hasText(sample dataset.Sample) bool {
	return slices.ContainsFunc(sample.Label, func(cell string) bool { return !dataset.IsNumber(cell) })
}

// labelOf reads the label of one sample. It needs parse.
func (d *reading) labelOf(sample dataset.Sample) (label, error) {
	l, err := d.parse(sample.Label)
	if err != nil {
		return l, fmt.Errorf("%v: the label %q, in %s, %w", sample.Place, strings.Join(sample.Label, " "), d.set.Labels, err)
	}
	return l, nil
}

// checkLabels finds a fault in any label.
func (d *reading) checkLabels() error {
	var faults []dataset.Sample
	for _, sample := range d.distinct.samples {
		if _, err := d.labelOf(sample); err != nil {
			faults = append(faults, sample)
		}
	}
	if len(faults) == 0 {
		return nil
	}
	// If the numbers of an assumed column are no labels either, it is a feature with a gap or a flaw.
	if text := slices.IndexFunc(faults, hasText); d.set.LabelsAssumed && text >= 0 {
		if slices.ContainsFunc(faults, func(sample dataset.Sample) bool { return !hasText(sample) }) {
			cell := faults[text].Label[0]
			_, err := dataset.ParseNumber(cell)
			return fmt.Errorf("%v: %s: %q %w", faults[text].Place, d.set.Labels, cell, err)
		}
	}
	_, err := d.labelOf(faults[0])
	return err
}

// byValues reads a regressor's labels.
func byValues(outputs int) labelling {
	return labelling{parse: func(cells []string) (label, error) {
		if len(cells) != outputs {
			return label{}, fmt.Errorf("has %d values, but the model has %d outputs", len(cells), outputs)
		}
		values := make([]float64, outputs)
		for i, cell := range cells {
			var err error
			if values[i], err = dataset.ParseNumber(cell); err != nil {
				return label{}, err
			}
		}
		return label{values: values}, nil
	}}
}

// classLabelling reads a classifier's labels: numbers, names or one-hot rows. Without given names, the
// labels' own are taken in alphabetical order, as scikit-learn, Keras and torchvision number them.
func (d *reading) classLabelling(classes int, names []string) (labelling, error) {
	first, cells := d.distinct.samples[0], d.distinct.cells()
	isNamed := func(cell string) bool { return slices.Contains(names, cell) }
	isMinusOne := func(cell string) bool { return dataset.SameNumber(cell, "-1") }
	switch {
	case len(first.Label) > 1:
	case names != nil && (slices.ContainsFunc(cells, isNamed) || slices.ContainsFunc(names, dataset.IsNumber)):
		return byName(names, ""), nil
	case names != nil:
	case d.set.LabelsAreNames && !slices.ContainsFunc(cells, func(name string) bool { return !namesSplit(name) }):
		return labelling{}, fmt.Errorf("%v: %q are the parts of a data set, and no classes: name one of them as the data", first.Place, cells)
	case !slices.ContainsFunc(cells, dataset.IsNumber), d.set.LabelsAreNames && slices.ContainsFunc(d.distinct.samples, hasText):
		if present := slices.DeleteFunc(slices.Clone(cells), dataset.IsMissing); len(present) < len(cells) {
			return byName(present, ""), nil // under which the missing label is the fault
		}
		if len(cells) != classes {
			return labelling{}, fmt.Errorf("%v: the labels in %s have %s names, %q, but the model has %d classes: correct the labels, or list the classes in its order with --classes",
				first.Place, d.set.Labels, d.distinct.countText(), abridged(cells), classes)
		}
		return byName(cells, "numbered in alphabetical order"), nil
	case classes == 2 && slices.ContainsFunc(cells, isMinusOne):
		return byName([]string{"-1", "1"}, "with -1 as class 0"), nil
	}
	return byNumber(classes, names), nil
}

func (c *distinctLabels) countText() string {
	if len(c.samples) >= c.limit {
		return fmt.Sprint("at least ", len(c.samples))
	}
	return strconv.Itoa(len(c.samples))
}

func namesSplit(folder string) bool {
	return slices.Contains([]string{"train", "training", "test", "testing", "val", "valid", "validation"}, strings.ToLower(folder))
}

func byName(names []string, note string) labelling {
	return labelling{names: names, note: note, parse: func(cells []string) (label, error) {
		class := slices.Index(names, cells[0])
		if class < 0 {
			class = slices.IndexFunc(names, func(name string) bool { return dataset.SameNumber(name, cells[0]) })
		}
		if class < 0 || len(cells) > 1 {
			return label{}, noClass(cells, fmt.Sprintf("%q", names))
		}
		return label{class: class}, nil
	}}
}

// byNumber reads a class's number, or a one-hot row.
func byNumber(classes int, names []string) labelling {
	return labelling{names: names, parse: func(cells []string) (label, error) {
		class, ok := classNumber(cells[0], classes)
		if len(cells) > 1 {
			class, ok = hotClass(cells, classes)
		}
		switch {
		case ok:
			return label{class: class}, nil
		case names != nil:
			return label{}, noClass(cells, fmt.Sprintf("%q", names))
		}
		return label{}, noClass(cells, fmt.Sprintf("0 to %d", classes-1))
	}}
}

func noClass(cells []string, classes string) error {
	if missing := slices.IndexFunc(cells, dataset.IsMissing); missing >= 0 {
		_, err := dataset.ParseNumber(cells[missing])
		return err
	}
	return fmt.Errorf("is not one of the model's classes, %s: see --label-column and --classes", classes)
}

func classNumber(cell string, classes int) (int, bool) {
	n, err := dataset.ParseNumber(cell)
	return int(n), err == nil && n == math.Trunc(n) && 0 <= n && n < float64(classes)
}

func hotClass(cells []string, classes int) (int, bool) {
	hot := slices.IndexFunc(cells, func(cell string) bool { return dataset.SameNumber(cell, "1") })
	for i, cell := range cells {
		if i != hot && !dataset.SameNumber(cell, "0") {
			return 0, false
		}
	}
	return hot, hot >= 0 && len(cells) == classes
}
