package robustness

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// Whole numbers from 0 to 255 may be the bytes of pictures, which most models take divided by 255,
// or counts and measurements, which they take as they are. A wrong guess verifies other inputs than
// the user's. So the model's accuracy decides where it is clear, then the look of the data, and in
// doubt the user is asked.

// scaling is what values are divided by, and the range that they are then kept in.
type scaling struct {
	scale float64
	clip  []float64 // nil if there is none
	note  string    // why, if no scale was given
}

// A sample of fewer values is hardly a picture: the smallest in common use are 8 by 8.
const leastPixels = 64

// scalings returns the likeliest scaling that opts leave, and another if that one divides by a guess.
func (d *surveyed) scalings(size int, opts Options) (likeliest scaling, undivided *scaling) {
	clip := opts.Clip
	if len(clip) == 0 {
		clip = []float64{0, 1}
	}
	fits := func(scale float64) bool {
		return clip[0]*scale <= d.survey.Least && d.survey.Greatest <= clip[len(clip)-1]*scale
	}
	divided := scaling{clip: clip}
	asTheyAre := scaling{scale: 1, note: fmt.Sprintf("they run from %.4g to %.4g", d.survey.Least, d.survey.Greatest)}
	if fits(1) || len(opts.Clip) > 0 {
		asTheyAre.clip = clip
	}
	if opts.NoClip {
		divided.clip, asTheyAre.clip = nil, nil
	}
	// Resizing leaves fractions in an image, but it still has many values and bright ones.
	resized := size >= leastPixels && d.survey.Greatest >= 128
	switch {
	case opts.Scale != 0:
		divided.scale = opts.Scale
		return divided, nil
	case d.set.White > 0:
		divided.scale = d.set.White
	case d.survey.Greatest > 1 && fits(255) && d.survey.Greatest <= 255 && (d.survey.Whole || resized):
		divided.scale, divided.note = 255, "they look like bytes"
	default:
		return asTheyAre, nil
	}
	return divided, &asTheyAre
}

// settleScale chooses between a reading that divides by a guess and one that does not, or notes
// the doubt.
func (r reader) settleScale(divided, undivided *reading, opts Options) *reading {
	ask := func(d *reading, finding string) *reading {
		d.scaleDoubt = fmt.Errorf("%s: the scale is in doubt, since %s: give --scale 1 --no-clip to take the values as they are, or --scale %v for pixels",
			r.path, finding, divided.encoding.Scale)
		return d
	}
	// Such a mean, deviation or range is in the file's own units.
	inFileUnits := slices.ContainsFunc(opts.Mean, func(mean float64) bool { return mean > 1 }) ||
		slices.ContainsFunc(opts.Std, func(std float64) bool { return std >= 16 }) ||
		len(opts.Clip) == 2 && opts.Clip[1] >= divided.survey.Greatest
	many := r.model.input.Len() >= leastPixels || len(r.model.input.Shape) >= 4 || divided.set.White > 0
	pixels := !inFileUnits && divided.looksLikePixels(many, opts.Epsilon)
	score := r.score(divided)
	if pixels && (score.tried == 0 || !score.canBeBeaten()) {
		return divided
	}
	other := r.score(undivided)
	switch {
	case other.isGood() && other.leads(score) && (many || pixels):
		// They may be pixels for a model that scales them itself, and then epsilon has another unit.
		return ask(undivided, fmt.Sprintf("the model gets %d of %d labels right if the values are not divided, and %d if they are", other.right, other.tried, score.right))
	case other.isGood() && other.leads(score):
		undivided.scaleNote = "the model agrees with the labels then"
		return undivided
	case pixels, score.isGood() && score.leads(other):
		return divided
	case inFileUnits:
		return ask(divided, "--mean, --std or --clip seems to be for values that are not divided")
	case divided.survey.Greatest >= 100 && !namesFeatures(divided.set.Features) && r.predictAlike(divided, undivided):
		return divided
	}
	finding := fmt.Sprintf("values from %.4g to %.4g may be bytes or measurements", divided.survey.Least, divided.survey.Greatest)
	if other.right > score.right { // the better reading goes on, to find the column of the labels
		return ask(undivided, finding)
	}
	return ask(divided, finding)
}

// looksLikePixels reports whether values that may be bytes give a plain sign that they are. many
// says that a sample has the size or the shape of a picture.
func (d *reading) looksLikePixels(many bool, epsilon Epsilon) bool {
	const dark = 32 // the digits of scikit-learn, which go up to 16, are no bytes
	return d.set.White > 0 || d.survey.Greatest == 255 || strings.Contains(string(epsilon), "/255") && !strings.HasPrefix(string(epsilon), "@") ||
		many && d.survey.Greatest >= dark && !namesFeatures(d.set.Features)
}

// namesFeatures reports whether columns have words of their own, unlike pixel0, pixel1 or r, g, b.
func namesFeatures(names []string) bool {
	stems := make([]string, len(names))
	for i, name := range names {
		stems[i] = strings.Join(strings.FieldsFunc(name, func(r rune) bool { return !unicode.IsLetter(r) }), "")
	}
	return slices.ContainsFunc(stems, func(stem string) bool { return len(stem) > 1 }) && len(slices.Compact(stems)) > 1
}
