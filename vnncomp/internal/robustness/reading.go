package robustness

import (
	"cmp"
	"context"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"deepmip/vnncomp/internal/dataset"
	"deepmip/vnncomp/internal/images"
)

// reading is one way to understand the data: which values and labels it has, and how they are scaled.
type reading struct {
	set      *dataset.Set
	encoding *images.Encoding
	labelling
	scaleNote string // why the scale is what it is, if none was given
}

// reader holds what all readings of the data share.
type reader struct {
	model   *model
	task    task
	source  dataset.Source
	list    *dataset.List // of labels, or nil
	weights []*big.Rat
}

// samples reads the data in the layout that opts give.
func (r reader) samples(opts Options) (*dataset.Set, error) {
	layout := dataset.Layout{
		Size:         r.model.input.Len(),
		LabelColumns: opts.LabelColumns,
		IDColumn:     opts.IDColumn,
		SkipColumns:  opts.SkipColumns,
		InputColumns: opts.InputColumns,
	}
	set, err := r.source.Read(layout)
	if err == nil && r.list != nil {
		err = r.list.Label(set)
	}
	return set, err
}

func (r reader) read(ctx context.Context, opts Options) (*reading, error) {
	set, err := r.samples(opts)
	if err != nil {
		return nil, err
	}
	data := &reading{set: set}
	if data.labelling, err = r.readLabels(set, opts); err != nil {
		return nil, err
	}
	values, err := set.Range(ctx)
	if err != nil {
		return nil, err
	}
	transform := images.Transform{Mean: opts.Mean, Std: opts.Std, Interleaved: opts.Interleaved, Weights: r.weights}
	data.scaleNote = chooseScale(&transform, set, values, opts)
	shape, err := arrange(&transform, set, r.model.input.Shape)
	if err != nil {
		return nil, err
	}
	data.encoding, err = images.NewEncoding(transform, shape)
	return data, err
}

func (r reader) readLabels(set *dataset.Set, opts Options) (labelling, error) {
	_, regression := r.task.(regressor)
	classes := max(r.model.count, 2)
	switch {
	case len(opts.Classes) > 0 && len(opts.Classes) != classes:
		return labelling{}, fmt.Errorf("--classes has %d names, but the model has %d classes", len(opts.Classes), classes)
	case set.Labels == "" || opts.IgnoreLabels:
		return labelling{names: opts.Classes}, nil
	case regression:
		return readValues(set, r.model.count)
	}
	return readClasses(set, classes, opts.Classes)
}

// chooseScale sets the scale and the clipping. What opts leave open follows from the values: bytes
// are divided by 255, values from 0 to 1 stay within those, and any others are taken as they are.
func chooseScale(t *images.Transform, set *dataset.Set, values dataset.Range, opts Options) (note string) {
	t.Clip = opts.Clip
	if len(t.Clip) == 0 {
		t.Clip = []float64{0, 1}
	}
	fits := func(scale float64) bool {
		return t.Clip[0]*scale <= values.Least && values.Greatest <= t.Clip[len(t.Clip)-1]*scale
	}
	// Resizing leaves fractions in an image, but it still has many values and bright ones.
	first, _ := set.Values(0)
	resized := len(first) >= 64 && values.Greatest >= 128
	clipped := true
	switch {
	case opts.Scale != 0:
		t.Scale = opts.Scale
	case set.White > 0:
		t.Scale = set.White
	case values.Greatest > 1 && fits(255) && (values.Whole || resized):
		t.Scale = 255
		note = "they look like bytes"
	default:
		t.Scale = 1
		clipped = fits(1) || len(opts.Clip) > 0
		note = fmt.Sprintf("they run from %.4g to %.4g", values.Least, values.Greatest)
	}
	if opts.NoClip || !clipped {
		t.Clip = nil
	}
	return note
}

// arrange sets the order of the channels from the shapes of a sample and of the model's input, and
// returns the shape in which to see that input.
func arrange(t *images.Transform, set *dataset.Set, input []int) ([]int, error) {
	have, want := squeeze(set.Shape), squeeze(input)
	isPicture := set.White > 0
	channelsFirst := func(hwc []int) []int { return []int{hwc[2], hwc[0], hwc[1]} }
	switch {
	case len(have) < 2:
		return input, nil
	case len(want) < 2 && isPicture && !t.Interleaved:
		t.Interleaved = true
		return channelsFirst(set.Shape), nil
	case len(want) < 2:
		t.Interleaved = false
		return set.Shape, nil
	case slices.Equal(have, want):
		t.Interleaved = isPicture // which matters only if all three axes are equally long
		return input, nil
	case len(have) == 3 && slices.Equal(channelsFirst(have), want) && want[0] <= want[2]:
		t.Interleaved = true
		return input, nil
	case len(want) == 3 && slices.Equal(channelsFirst(want), have) && want[2] < want[0]:
		t.Planar = true
		return input, nil
	}
	return nil, fmt.Errorf("%s: a sample has the shape %v, but the model's input has %v", set.Samples[0].Place, set.Shape, input)
}

func squeeze(shape []int) []int {
	return slices.DeleteFunc(slices.Clone(shape), func(length int) bool { return length == 1 })
}

// Description says how the data was read.
type Description struct {
	Samples int       `json:"samples"`
	Labels  string    `json:"labels"`
	IDs     string    `json:"ids,omitempty"`
	Classes []string  `json:"classes,omitempty"`
	Scale   float64   `json:"scale"`
	Clip    []float64 `json:"clip"`
	Shape   []int     `json:"shape"` // of the model's input, for one sample

	// Lines has all of that and more in words, as pairs of a topic and a text.
	Lines [][2]string `json:"-"`
}

// Describe says how the data was read.
func (e *Experiment) Describe() Description {
	d := Description{
		Samples: len(e.set.Samples),
		Labels:  e.set.Labels,
		IDs:     e.set.IDs,
		Classes: e.names,
		Scale:   e.encoding.Scale,
		Clip:    e.encoding.Clip,
		Shape:   e.model.input.Shape,
	}
	if e.labels == nil {
		d.Labels = "the model's own predictions"
	}
	add := func(topic, text string, more ...string) {
		for _, clause := range more {
			if clause != "" {
				text += ", " + clause
			}
		}
		d.Lines = append(d.Lines, [2]string{topic, text})
	}
	when := func(condition bool, format string, args ...any) string {
		if !condition {
			return ""
		}
		return fmt.Sprintf(format, args...)
	}
	t := e.encoding.Transform
	add("model", e.model.path, e.task.String(), when(e.model.batch > 1, "the first row of its batch of %d", e.model.batch))
	add("data", e.path, fmt.Sprintf("%d of %d samples", e.Len(), d.Samples), when(d.IDs != "", "ids from %s", d.IDs))
	if names := e.set.Features; len(names) > 0 {
		const listed = 12
		if len(names) > listed {
			names = slices.Concat(names[:3], []string{"..."}, names[len(names)-1:])
		}
		add("inputs", "in this order: "+strings.Join(names, ", "))
	}
	add("labels", d.Labels, e.note)
	add("scale", cmp.Or(when(t.Scale == 1, "values as they are"), fmt.Sprint("values divided by ", t.Scale))+when(e.scaleNote != "", " (%s)", e.scaleNote),
		cmp.Or(when(len(t.Clip) > 0, "clipped to %v", t.Clip), "not clipped"),
		when(len(t.Mean) > 0, "mean %v", t.Mean), when(len(t.Std) > 0, "deviation %v", t.Std))
	add("shape", when(len(e.set.Shape) > 1, "%v as ", e.set.Shape)+fmt.Sprint(d.Shape), when(e.encoding.Reorders(), "with the channels moved"))
	return d
}
