package robustness

import (
	"context"
	"fmt"
	"slices"

	"deepmip/vnncomp/internal/dataset"
)

// A trained model gets most labels right only if the data is read as it was in training. So its
// accuracy on a few samples tells readings apart where the file does not.

const (
	evidenceSamples = 20  // spread over the whole set, so that --rows changes nothing
	goodAccuracy    = 0.8 // another reading must reach this,
	clearLead       = 0.3 // and lead by this
)

// accuracy is the share of some samples that get their label. A nil reading gets none right.
func (r reader) accuracy(data *reading) float64 {
	if data == nil || data.labels == nil {
		return 0
	}
	tried := min(evidenceSamples, len(data.labels))
	right := 0
	for k := range tried {
		i := k * len(data.labels) / tried
		values, err := data.set.Values(i)
		if err != nil {
			continue
		}
		outputs, err := r.model.eval(data.encoding.Inputs(values))
		if err == nil && !misses(r.task.failures(data.labels[i]), outputs) {
			right++
		}
	}
	return float64(right) / float64(tried)
}

// better returns the reading that opts give if it clearly beats one of the given accuracy, or else nil.
func (r reader) better(ctx context.Context, accuracy float64, opts Options) *reading {
	if accuracy+clearLead > 1 {
		return nil
	}
	other, err := r.read(ctx, opts)
	if err != nil {
		return nil
	}
	// A constant column, such as an image's last pixel, can be right by chance.
	differs := func(l label) bool { return l.String() != other.labels[0].String() }
	if !slices.ContainsFunc(other.labels, differs) || r.accuracy(other) < max(goodAccuracy, accuracy+clearLead) {
		return nil
	}
	return other
}

// choose reads the data. If nothing says where a table's labels are, they are in the first column
// unless the model shows that they are in the last.
func (r reader) choose(ctx context.Context, opts Options, set *dataset.Set) (*reading, error) {
	if !set.LabelsAssumed {
		return r.read(ctx, opts)
	}
	// Even labels that are to be ignored must be found, since the other columns are the inputs.
	labelled := opts
	labelled.IgnoreLabels = false
	first, err := r.read(ctx, labelled)
	labelled.LabelColumns = []string{"last"}
	last := r.better(ctx, r.accuracy(first), labelled)
	switch {
	case last != nil:
		last.note = "where the model agrees with them"
		first, err = last, nil
	case err != nil && opts.IgnoreLabels:
		return r.read(ctx, opts)
	}
	if err == nil && opts.IgnoreLabels {
		first.labels, first.note = nil, "leaving out "+first.set.Labels
	}
	return first, err
}

// Warning returns a caution if so many of the samples verified were misclassified that the data is
// probably misread, with flags under which the model does well if there are any. Otherwise it is empty.
func (e *Experiment) Warning(ctx context.Context, misclassified, verified int) string {
	if e.labels == nil || misclassified == 0 || float64(misclassified) < clearLead*float64(verified) {
		return ""
	}
	finding := fmt.Sprintf("%d of %d samples are misclassified before any change", misclassified, verified)
	accuracy := e.accuracy(e.reading)
	for _, other := range []struct {
		flags  string
		change func(*Options)
	}{
		{"--scale 1 --no-clip", func(o *Options) { o.Scale, o.NoClip = 1, true }},
		{"--scale 255", func(o *Options) { o.Scale = 255 }},
		{"--label-column last", func(o *Options) { o.LabelColumns = []string{"last"} }},
		{"--label-column first", func(o *Options) { o.LabelColumns = []string{"first"} }},
		{"--interleaved", func(o *Options) { o.Interleaved = true }},
	} {
		opts := e.opts
		other.change(&opts)
		if e.better(ctx, accuracy, opts) != nil {
			return fmt.Sprintf("%s, but the model does well with %s", finding, other.flags)
		}
	}
	switch _, regression := e.task.(regressor); {
	case 2*misclassified < verified || verified < 2:
		return ""
	case regression:
		return finding + ": they miss their labels by more than the tolerance. --ignore-labels holds each to the model's own prediction"
	}
	return finding + ": check the labels, the order of the columns and of the classes, the scale, --mean and --std"
}
