package images

import (
	"fmt"
	"math"
	"math/big"
	"slices"
	"strconv"

	"deepmip/vnnlib"
)

// Transform says how pixels become inputs: (pixel/Scale + change, clipped, - Mean) / Std.
// Each number stands for the shortest decimal that reads as it, so that 0.1 is a tenth.
type Transform struct {
	Scale       float64
	Clip        []float64 // the least and the greatest scaled pixel, or empty
	Mean, Std   []float64 // empty, one number, or one for each channel
	Interleaved bool      // the table has the channels of a pixel side by side
}

// Encoding is a Transform fitted to a network's input.
type Encoding struct {
	Transform
	column  []int // for each input, its pixel in a row
	channel []int // and that pixel's channel
}

// NewEncoding checks t and fits it to an input tensor of the given shape.
func NewEncoding(t Transform, shape []int) (*Encoding, error) {
	if err := t.check(); err != nil {
		return nil, err
	}
	size := 1
	for _, d := range shape {
		size *= d
	}
	channels := max(1, len(t.Mean), len(t.Std))
	planes, sideBySide := 1, t.Interleaved
	if len(shape) >= 3 {
		// Of C, H, W and H, W, C, the channels are the shorter end.
		first, last := shape[len(shape)-3], shape[len(shape)-1]
		if channels > 1 && channels != min(first, last) {
			return nil, fmt.Errorf("the mean and deviation are for %d channels, but the network's input has the shape %v", channels, shape)
		}
		if last < first {
			sideBySide = true
		} else if t.Interleaved {
			planes = first
		}
	}
	if size%channels != 0 {
		return nil, fmt.Errorf("the network's %d inputs cannot be divided into %d channels", size, channels)
	}
	e := &Encoding{Transform: t, column: make([]int, size), channel: make([]int, size)}
	area := size / planes
	for i := range size {
		e.column[i] = i%area*planes + i/area
		e.channel[i] = i / (size / channels)
		if sideBySide {
			e.channel[i] = e.column[i] % channels
		}
	}
	return e, nil
}

func (t Transform) check() error {
	notFinite := func(x float64) bool { return math.IsNaN(x) || math.IsInf(x, 0) }
	notPositive := func(x float64) bool { return notFinite(x) || x <= 0 }
	switch {
	case notPositive(t.Scale):
		return fmt.Errorf("the scale %v is not a positive number", t.Scale)
	case slices.ContainsFunc(t.Std, notPositive):
		return fmt.Errorf("the deviation %v is not positive", t.Std)
	case slices.ContainsFunc(t.Mean, notFinite):
		return fmt.Errorf("the mean %v is not finite", t.Mean)
	case len(t.Mean) > 1 && len(t.Std) > 1 && len(t.Mean) != len(t.Std):
		return fmt.Errorf("there are %d means but %d deviations", len(t.Mean), len(t.Std))
	case len(t.Clip) > 0 && (len(t.Clip) != 2 || slices.ContainsFunc(t.Clip, notFinite) || t.Clip[0] >= t.Clip[1]):
		return fmt.Errorf("the clipping range %v is not a lower and a greater upper limit", t.Clip)
	}
	return nil
}

// Check refuses an image that clipping would change.
func (e *Encoding) Check(image Image) error {
	if len(e.Clip) == 0 {
		return nil
	}
	for _, pixel := range []float64{slices.Min(image.Pixels), slices.Max(image.Pixels)} {
		scaled := decimal(pixel)
		scaled.Quo(scaled, decimal(e.Scale))
		if scaled.Cmp(decimal(e.Clip[0])) < 0 || scaled.Cmp(decimal(e.Clip[1])) > 0 {
			return fmt.Errorf("the pixel %v, divided by the scale %v, is outside the clipping range %v: change the scale or the clipping", pixel, e.Scale, e.Clip)
		}
	}
	return nil
}

// Box is the set of inputs near an image. Its true bounds need not be float64 numbers.
type Box struct {
	Lower, Upper           []float64 // rounded outward, for proofs
	innerLower, innerUpper []float64 // rounded inward, for counterexamples
}

// Contains reports whether x is within the true bounds.
func (b Box) Contains(x []float64) bool {
	for i, v := range x {
		if !(b.innerLower[i] <= v && v <= b.innerUpper[i]) {
			return false
		}
	}
	return true
}

// Box returns the inputs that changing each scaled pixel by at most radius can give.
func (e *Encoding) Box(image Image, radius float64) Box {
	type key struct {
		pixel   float64
		channel int
	}
	known := map[key][4]float64{} // few pixel values occur, and exact arithmetic is slow
	n := len(e.column)
	box := Box{make([]float64, n), make([]float64, n), make([]float64, n), make([]float64, n)}
	for i, column := range e.column {
		k := key{image.Pixels[column], e.channel[i]}
		ends, ok := known[k]
		if !ok {
			lower, upper := e.input(k.pixel, -radius, k.channel), e.input(k.pixel, radius, k.channel)
			ends = [4]float64{lower.Floor(), lower.Ceil(), upper.Floor(), upper.Ceil()}
			known[k] = ends
		}
		box.Lower[i], box.innerLower[i], box.innerUpper[i], box.Upper[i] = ends[0], ends[1], ends[2], ends[3]
	}
	return box
}

func (e *Encoding) input(pixel, change float64, channel int) vnnlib.Number {
	x := decimal(pixel)
	x.Quo(x, decimal(e.Scale)).Add(x, decimal(change))
	if len(e.Clip) > 0 {
		if least, greatest := decimal(e.Clip[0]), decimal(e.Clip[1]); x.Cmp(least) < 0 {
			x = least
		} else if x.Cmp(greatest) > 0 {
			x = greatest
		}
	}
	if len(e.Mean) > 0 {
		x.Sub(x, decimal(e.Mean[channel%len(e.Mean)]))
	}
	if len(e.Std) > 0 {
		x.Quo(x, decimal(e.Std[channel%len(e.Std)]))
	}
	return vnnlib.NumberOf(x)
}

// decimal is the shortest decimal that reads as the finite number x.
func decimal(x float64) *big.Rat {
	r, _ := new(big.Rat).SetString(strconv.FormatFloat(x, 'g', -1, 64))
	return r
}
