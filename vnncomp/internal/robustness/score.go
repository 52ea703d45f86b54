package robustness

import (
	"math"
	"slices"
)

// A trained model gets most labels right only if the data is read as it was in training. So its
// accuracy on a few samples tells readings apart where the file does not. The samples are drawn from
// the whole set, so that --rows changes nothing.

const (
	goodAccuracy = 0.8 // another reading must reach this,
	clearLead    = 0.3 // and lead by this
)

// score is how well the model does on the drawn samples.
type score struct {
	right, tried int
	distance     float64 // from a regressor's outputs to the labels, summed
}

func (s score) accuracy() float64 { return float64(s.right) / float64(max(s.tried, 1)) }

func (s score) isGood() bool { return s.accuracy() >= goodAccuracy }

// canBeBeaten reports whether there is room for a clearly better score.
func (s score) canBeBeaten() bool { return s.accuracy()+clearLead <= 1 }

func (s score) beats(other score) bool {
	return s.isGood() && s.accuracy() >= other.accuracy()+clearLead
}

// leads is for two readings of the same labels, where a few samples may favour either by chance.
func (s score) leads(other score) bool {
	return float64(s.right-other.right) >= max(3, clearLead*float64(s.tried))
}

// isMuchNearer is for a regressor, which may miss a narrow tolerance in every reading.
func (s score) isMuchNearer(other score) bool { return 3*s.distance < other.distance }

// score is zero for a reading that is nil or has no labels.
func (r reader) score(data *reading) score {
	if data == nil || data.parse == nil {
		return score{}
	}
	s := score{tried: len(data.survey.Drawn)}
	for i, outputs := range r.outputs(data) {
		want, err := data.labelOf(data.survey.Drawn[i])
		if err != nil || outputs == nil {
			continue
		}
		if !misses(r.task.failures(want), outputs) {
			s.right++
		}
		for k, value := range want.values {
			s.distance += math.Abs(outputs[k] - value)
		}
	}
	return s
}

// predictAlike reports whether the model gives each drawn sample the same label in two readings.
func (r reader) predictAlike(a, b *reading) bool {
	return slices.EqualFunc(r.outputs(a), r.outputs(b), func(x, y []float64) bool {
		return x != nil && y != nil && r.task.predict(x).String() == r.task.predict(y).String()
	})
}

// outputs returns the model's for each drawn sample. They are nil for one that cannot be read or
// evaluated, which is reported if it is selected.
func (r reader) outputs(data *reading) [][]float64 {
	if data.outputs != nil {
		return data.outputs
	}
	drawn := data.survey.Drawn
	data.outputs = make([][]float64, len(drawn))
	_ = forEach(len(drawn), r.width, func(i int) error {
		values, err := drawn[i].Values()
		if err == nil {
			data.outputs[i], err = r.model.eval(data.encoding.Inputs(values))
		}
		return err
	})
	return data.outputs
}
