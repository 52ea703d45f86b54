package robustness

import (
	"cmp"
	"context"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"deepmip/vnncomp/internal/robustness/dataset"
	"deepmip/vnncomp/internal/robustness/images"
)

// surveyed is the data in one layout, after a pass over all of it.
type surveyed struct {
	set      *dataset.Set
	survey   dataset.Survey
	distinct *distinctLabels
}

// reading is one interpretation of the data: which columns are values and which are labels, and how the values
// are scaled. A file seldom says these things, so several readings may be compared by the model's accuracy.
type reading struct {
	*surveyed
	labelling
	encoding  *images.Encoding
	scaleNote string      // why the scale is what it is, if none was given
	outputs   [][]float64 // the model's for the drawn samples, once they are needed

	// A reading that rests on a mere guess can be compared with others, but not verified. These ask
	// for the flag that settles it.
	scaleDoubt, classDoubt error
}

// reader holds what all readings of the data share.
type reader struct {
	model   *model
	task    task
	width   int    // how many samples may be worked on at once
	path    string // of the data
	source  dataset.Source
	list    *dataset.List // of labels, or nil
	weights []*big.Rat
	surveys map[string]*surveyed // by the flag that names the labels' columns, since each reads the whole file
}

// samples reads the data in the layout that opts give.
func (r reader) samples(opts Options) (*dataset.Set, error) {
	layout := dataset.Layout{
		Size:         r.model.input.Len(),
		LabelColumns: opts.LabelColumns,
		IDColumn:     opts.IDColumn,
		SkipColumns:  opts.SkipColumns,
		InputColumns: opts.InputColumns,
		Header:       opts.Header,
	}
	set, err := r.source.Read(layout)
	if err == nil && r.list != nil {
		r.list.Label(set)
	}
	return set, err
}

func (r reader) surveyed(ctx context.Context, opts Options) (*surveyed, error) {
	key := fmt.Sprintf("%q", opts.LabelColumns)
	if known := r.surveys[key]; known != nil {
		return known, nil
	}
	if err := ctx.Err(); err != nil { // and a sample that was cut short may still be reading the file
		return nil, err
	}
	set, err := r.samples(opts)
	if err != nil {
		return nil, err
	}
	data := &surveyed{set: set, distinct: newDistinctLabels(r.model.count)}
	if data.survey, err = set.Survey(ctx, data.distinct.add); err != nil {
		return nil, err
	}
	r.surveys[key] = data
	return data, nil
}

func (r reader) read(ctx context.Context, opts Options) (*reading, error) {
	found, err := r.surveyed(ctx, opts)
	if err != nil {
		return nil, err
	}
	likeliest, undivided := found.scalings(r.model.input.Len(), opts)
	data := &reading{surveyed: found}
	if err := r.encode(data, likeliest, opts); err != nil {
		return nil, err
	}
	if err := r.readLabels(data, opts); err != nil {
		return nil, err
	}
	if undivided == nil {
		return data, nil
	}
	other := &reading{surveyed: found, labelling: data.labelling, classDoubt: data.classDoubt}
	if err := r.encode(other, *undivided, opts); err != nil {
		return nil, err
	}
	return r.settleScale(data, other, opts), nil
}

func (r reader) encode(data *reading, s scaling, opts Options) error {
	transform := images.Transform{Scale: s.scale, Clip: s.clip, Mean: opts.Mean, Std: opts.Std, Interleaved: opts.Interleaved, Weights: r.weights}
	shape, err := arrange(&transform, data.set, r.model.input.Shape)
	if err != nil {
		return fmt.Errorf("%s: %w", r.path, err)
	}
	data.scaleNote = s.note
	data.encoding, err = images.NewEncoding(transform, shape)
	return err
}

func (r reader) readLabels(data *reading, opts Options) (err error) {
	_, regression := r.task.(regressor)
	classes := max(r.model.count, 2)
	switch {
	case len(opts.Classes) > 0 && len(opts.Classes) != classes:
		return fmt.Errorf("--classes has %d names, but the model has %d classes", len(opts.Classes), classes)
	case data.set.Labels == "" || opts.IgnoreLabels:
		data.labelling = labelling{names: opts.Classes}
		return nil
	case regression:
		data.labelling = byValues(r.model.count)
	default:
		if data.labelling, err = data.classLabelling(classes, opts.Classes); err != nil {
			return err
		}
		if data.set.LabelsAreNames && len(opts.Classes) == 0 {
			r.orderFolders(data, classes)
		}
	}
	return data.checkLabels()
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
	return nil, fmt.Errorf("a sample has the shape %v, but the model's input has %v", set.Shape, input)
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
		Samples: e.survey.Len,
		Labels:  e.set.Labels,
		IDs:     e.set.IDs,
		Classes: e.names,
		Scale:   e.encoding.Scale,
		Clip:    e.encoding.Clip,
		Shape:   e.model.input.Shape,
	}
	if e.parse == nil {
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
