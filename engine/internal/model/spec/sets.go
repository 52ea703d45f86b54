package spec

import (
	"math"
	"slices"
)

// Sets restrict the inputs of every region beyond its box. No input is in two of them. A proof may
// ignore them, since that only adds points; a counterexample may not.
type Sets struct {
	Balls   []Ball
	Choices []Choice
}

// Ball says that the norm of the numbers (x - Centre)/Scale, for some inputs x, is at most Radius.
type Ball struct {
	Norm          int // 1 or 2
	Inputs        []int
	Centre, Scale []float64 // each scale is positive
	Radius        float64
}

// Choice says that some inputs lie in one of a few boxes, which are often points.
type Choice struct {
	Inputs  []int
	Options []Box // each with a range for each of Inputs
}

// Empty reports whether there is no set.
func (s Sets) Empty() bool { return len(s.Balls) == 0 && len(s.Choices) == 0 }

// Inputs lists the inputs of all the sets.
func (s Sets) Inputs() (inputs []int) {
	for _, b := range s.Balls {
		inputs = append(inputs, b.Inputs...)
	}
	for _, c := range s.Choices {
		inputs = append(inputs, c.Inputs...)
	}
	return inputs
}

// Length is the ball's norm of the vector whose element for each of its inputs is given, up to rounding.
func (b *Ball) Length(element func(k int) float64) float64 {
	largest, sum := 0.0, 0.0
	for k, scale := range b.Scale {
		y := math.Abs(element(k)) / scale
		largest = max(largest, y)
		sum += y
	}
	if b.Norm == 1 || largest == 0 {
		return sum
	}
	sum = 0
	for k, scale := range b.Scale {
		y := element(k) / scale / largest // no square overflows or vanishes
		sum += y * y
	}
	return largest * math.Sqrt(sum)
}

// Distance is how far a point lies from the centre.
func (b *Ball) Distance(x []float64) float64 {
	return b.Length(func(k int) float64 { return x[b.Inputs[k]] - b.Centre[k] })
}

// Pull moves a point of a box towards the box's point nearest the centre, until it is within a distance.
func (b *Ball) Pull(x []float64, box Box, distance float64) {
	far := b.Distance(x)
	if far <= distance {
		return
	}
	nearest := func(k int) float64 {
		i := b.Inputs[k]
		return min(max(b.Centre[k], box.Lower[i]), box.Upper[i])
	}
	near := b.Length(func(k int) float64 { return nearest(k) - b.Centre[k] })
	share := 0.0
	if near < distance {
		share = (distance - near) / (far - near) // enough, as a norm is convex
	}
	for k, i := range b.Inputs {
		x[i] = nearest(k) + share*(x[i]-nearest(k))
	}
}

// Meets reports whether an option has a point in a box.
func (c *Choice) Meets(option Box, box Box) bool {
	for k, i := range c.Inputs {
		if option.Lower[k] > box.Upper[i] || option.Upper[k] < box.Lower[i] {
			return false
		}
	}
	return true
}

// Nearest narrows a box to the option of each choice that is nearest to a point. It reports false
// if the box meets no option of some choice.
func (s Sets) Nearest(box Box, x []float64) (narrowed Box, ok bool) {
	if len(s.Choices) == 0 {
		return box, true
	}
	narrowed = Box{Lower: slices.Clone(box.Lower), Upper: slices.Clone(box.Upper)}
	for _, c := range s.Choices {
		best, least := -1, math.Inf(1)
		for n, option := range c.Options {
			distance := 0.0
			for k, i := range c.Inputs {
				distance += max(option.Lower[k]-x[i], x[i]-option.Upper[k], 0)
			}
			if (best < 0 || distance < least) && c.Meets(option, box) {
				best, least = n, distance
			}
		}
		if best < 0 {
			return box, false
		}
		for k, i := range c.Inputs {
			narrowed.Lower[i] = max(box.Lower[i], c.Options[best].Lower[k])
			narrowed.Upper[i] = min(box.Upper[i], c.Options[best].Upper[k])
		}
	}
	return narrowed, true
}

// Unbounded finds the first input that has an infinite end, and says whether that is its upper one.
func (b Box) Unbounded() (input int, upper, found bool) {
	for i, lo := range b.Lower {
		if math.IsInf(lo, 0) || math.IsInf(b.Upper[i], 0) {
			return i, !math.IsInf(lo, 0), true
		}
	}
	return 0, false, false
}
