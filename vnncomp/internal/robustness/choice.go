package robustness

import (
	"cmp"
	"context"
	"fmt"

	"deepmip/vnncomp/internal/robustness/dataset"
)

// choose settles on a reading of the data, or asks for the flag that would.
func (r reader) choose(ctx context.Context, opts Options, set *dataset.Set) (*reading, error) {
	// Even labels that are to be ignored tell the scale, and must be found, since the other columns are the inputs.
	tried := opts
	tried.IgnoreLabels = false
	data, err := r.read(ctx, tried)
	if set.LabelsAssumed {
		inLast := tried
		inLast.LabelColumns = []string{"last"}
		switch last, doubt := r.lastColumn(ctx, data, inLast); {
		case doubt != nil && (err == nil || opts.IgnoreLabels):
			return nil, doubt
		case last != nil:
			data, err, tried = last, nil, inLast
		}
	}
	if err == nil {
		data = r.orderChannels(ctx, data, tried)
	} else if opts.IgnoreLabels {
		data, err = r.read(ctx, opts)
	}
	switch {
	case err != nil:
		return nil, err
	case opts.IgnoreLabels && set.LabelsAssumed:
		data.labelling = labelling{names: data.names, note: "leaving out " + data.set.Labels}
	case opts.IgnoreLabels:
		data.labelling, data.classDoubt = labelling{names: opts.Classes}, nil
	case set.OrderAssumed && !r.score(data).isGood():
		return nil, fmt.Errorf("%s: the pictures are in the order of text, with 10 before 2, and the model does not show that the labels are: give the list the columns file and label", set.Labels)
	}
	return data, cmp.Or(data.classDoubt, data.scaleDoubt)
}

// lastColumn is for a table that does not say where its labels are. It returns the reading with them
// in the last column if the model shows that they are there, and fails if they may as well be there.
// first is the reading with them in the first column, or nil if that failed.
func (r reader) lastColumn(ctx context.Context, first *reading, opts Options) (*reading, error) {
	score := r.score(first)
	if !score.canBeBeaten() {
		return nil, nil
	}
	last := r.otherReading(ctx, opts)
	if last == nil {
		return nil, nil
	}
	// A classifier may miss so few samples by chance, and then the usual first column is kept.
	_, regression := r.task.(regressor)
	few := score.tried <= 3 && !regression
	switch other := r.score(last); {
	case other.beats(score) || other.isMuchNearer(score):
		last.note = "where the model agrees with them"
		return last, nil
	case first != nil && (score.leads(other) || score.isMuchNearer(other) || few):
		return nil, nil
	}
	return nil, fmt.Errorf("%s: the labels may be in the first column or in the last, and the model does not show which: give --label-column first or --label-column last", r.path)
}

// orderChannels returns the reading in which a flat sample has the channels of a pixel side by side,
// if the model shows that it has. Otherwise it returns data.
func (r reader) orderChannels(ctx context.Context, data *reading, opts Options) *reading {
	if opts.Interleaved || len(squeeze(data.set.Shape)) > 1 || len(squeeze(r.model.input.Shape)) < 3 {
		return data
	}
	score := r.score(data)
	if !score.canBeBeaten() {
		return data
	}
	opts.Interleaved = true
	other := r.otherReading(ctx, opts)
	if s := r.score(other); s.isGood() && s.leads(score) {
		other.note = data.note
		return other
	}
	return data
}

// otherReading returns the reading that opts give, or nil if it fails or has only one label. A constant
// column, such as an image's last pixel, can be right by chance.
func (r reader) otherReading(ctx context.Context, opts Options) *reading {
	other, err := r.read(ctx, opts)
	if err != nil || len(other.distinct.samples) < 2 {
		return nil
	}
	return other
}
