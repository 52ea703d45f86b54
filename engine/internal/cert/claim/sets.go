package claim

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// Ball says that the norm of (x - Centre)/Scale, for some inputs x, is at most Radius.
type Ball struct {
	Norm          int
	Inputs        []int
	Centre, Scale []float64
	Radius        float64
}

// Choice says that some inputs lie in one of a few boxes.
type Choice struct {
	Inputs  []int
	Options []Box
}

// Box is a range for each of some inputs.
type Box struct{ Lower, Upper []float64 }

// Ranges gives the range of an input, or of any other value.
type Ranges func(value int) (lo, hi float64)

// placeSets moves the sets to the first of equal inputs.
func (c *Claim) placeSets() {
	firsts := func(inputs []int) (moved []int) {
		for _, i := range inputs {
			moved = append(moved, int(c.Values[i]))
		}
		return moved
	}
	for _, b := range c.Balls {
		b.Inputs = firsts(b.Inputs)
		if b.Scale == nil {
			b.Scale = slices.Repeat([]float64{1}, len(b.Inputs))
		}
		if c.Typed {
			b.Radius = c.typedRadius(b)
		}
		c.balls = append(c.balls, b)
	}
	c.optionsOf = map[graph.Value][]interval{}
	for _, choice := range c.Choices {
		c.choices = append(c.choices, Choice{firsts(choice.Inputs), choice.Options})
		for _, option := range choice.Options {
			for k, i := range choice.Inputs {
				c.optionsOf[c.Values[i]] = append(c.optionsOf[c.Values[i]], interval{option.Lower[k], option.Upper[k]})
			}
		}
	}
}

// confine narrows a box to the boxes around the sets, and reports whether a point may be left.
func (c *Claim) confine(box Box) (inhabited bool) {
	inhabited = true
	narrow := func(i int, lo, hi float64) {
		box.Lower[i] = max(box.Lower[i], lo)
		box.Upper[i] = min(box.Upper[i], hi)
		inhabited = inhabited && box.Lower[i] <= box.Upper[i]
	}
	for _, b := range c.balls {
		for k, i := range b.Inputs {
			reach := math.Nextafter(b.Radius*b.Scale[k], inf)
			narrow(i, math.Nextafter(b.Centre[k]-reach, -inf), math.Nextafter(b.Centre[k]+reach, inf))
		}
	}
	c.Snap(func(i int) (lo, hi float64) { return box.Lower[i], box.Upper[i] }, narrow)
	return inhabited
}

// Snap narrows the inputs of each choice to the hull of the options that meet their ranges.
func (c *Claim) Snap(ranges Ranges, narrow func(input int, lo, hi float64)) {
	for _, choice := range c.choices {
		options := choice.meeting(ranges)
		for k, i := range choice.Inputs {
			lo, hi := inf, -inf
			for _, option := range options {
				lo, hi = min(lo, option.Lower[k]), max(hi, option.Upper[k])
			}
			narrow(i, lo, hi)
		}
	}
}

func (c Choice) meeting(ranges Ranges) []Box {
	return slices.DeleteFunc(slices.Clone(c.Options), func(option Box) bool {
		for k, i := range c.Inputs {
			if lo, hi := ranges(i); option.Lower[k] > hi || option.Upper[k] < lo {
				return true
			}
		}
		return false
	})
}
