package robustness

import (
	"cmp"
	"context"
	"fmt"

	"deepmip/vnncomp/internal/dataset"
)

// choose settles on a reading of the data, or asks for the flag that would.
func (r reader) choose(ctx context.Context, opts Options, set *dataset.Set) (*reading, error) {
	// Even labels that are to be ignored tell the scale, and must be found, since the other columns are the inputs.
	labelled := opts
	labelled.IgnoreLabels = false
	data, err := r.read(ctx, labelled)
	if set.LabelsAssumed {
		labelled.LabelColumns = []string{"last"}
		last, lastErr := r.lastColumn(ctx, data, labelled)
		switch {
		case lastErr != nil && opts.IgnoreLabels:
			return nil, lastErr
		case last != nil:
			data, err = last, nil
		}
	}
	if err != nil && opts.IgnoreLabels {
		data, err = r.read(ctx, opts)
	}
	if err != nil {
		return nil, err
	}
	if opts.IgnoreLabels && set.LabelsAssumed {
		data.labelling = labelling{names: data.names, note: "leaving out " + data.set.Labels}
	} else if opts.IgnoreLabels {
		data.labelling, data.classDoubt = labelling{names: opts.Classes}, nil
	}
	return data, cmp.Or(data.classDoubt, data.scaleDoubt)
}

// lastColumn is for a table that does not say where its labels are. It returns the reading with them
// in the last column if the model shows that they are there, and not in the first. It fails if only
// the last can hold them, but the model does not agree. first is nil if that reading failed.
func (r reader) lastColumn(ctx context.Context, first *reading, opts Options) (*reading, error) {
	score := r.score(first)
	if !score.canBeLed() {
		return nil, nil
	}
	last := r.rival(ctx, opts)
	if last == nil {
		return nil, nil
	}
	// A regressor may miss a narrow tolerance everywhere, and still be much nearer to one column.
	other := r.score(last)
	switch {
	case other.beats(score) || first != nil && 3*other.distance < score.distance:
		last.note = "where the model agrees with them"
		return last, nil
	case first == nil:
		return nil, fmt.Errorf("%s: one column is no input, and the model does not show which: name it with --label-column", r.path)
	}
	return nil, nil
}

// rival returns the reading that opts give, or nil if it fails or has only one label. A constant
// column, such as an image's last pixel, can be right by chance.
func (r reader) rival(ctx context.Context, opts Options) *reading {
	other, err := r.read(ctx, opts)
	if err != nil || len(other.census.samples) < 2 {
		return nil
	}
	return other
}
