// Package images turns a sample, an image or any row of features, into a box of network inputs,
// and an input back into a picture.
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
	Interleaved bool      // a sample has the channels of a pixel side by side
	Planar      bool      // a sample has one channel after another, even if the input has not
	// Weights multiply the radius of a change: empty, or one for each value of a sample or each channel.
	Weights []*big.Rat
}

// Encoding is a Transform fitted to a network's input.
type Encoding struct {
	Transform
	column  []int // for each input, its pixel in a row
	channel []int // and that pixel's channel
	frame   frame
	exact   exactTransform
}

// exactTransform has the numbers of a Transform as fractions. They are only read, so samples can share them.
type exactTransform struct {
	scale           *big.Rat
	clip, mean, std []*big.Rat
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
	sideBySide := t.Interleaved // in the input
	stride := 1                 // what parts neighbouring inputs in a sample
	if len(shape) >= 3 {
		// Of C, H, W and H, W, C, the channels are the shorter end.
		first, last := shape[len(shape)-3], shape[len(shape)-1]
		if channels > 1 && channels != min(first, last) {
			return nil, fmt.Errorf("the mean and deviation are for %d channels, but the network's input has the shape %v", channels, shape)
		}
		channels = min(first, last)
		sideBySide = last < first
		if t.Interleaved && !sideBySide {
			stride = channels
		} else if t.Planar && sideBySide {
			stride = size / channels
		}
	}
	if size%channels != 0 {
		return nil, fmt.Errorf("the network's %d inputs cannot be divided into %d channels", size, channels)
	}
	if n := len(t.Weights); n > 0 && n != size && n != channels {
		sample := fmt.Sprint(size, " values")
		if channels > 1 && channels < size {
			sample += fmt.Sprintf(" in %d channels", channels)
		}
		return nil, fmt.Errorf("epsilon lists %d numbers, but a sample has %s", n, sample)
	}
	e := &Encoding{Transform: t, column: make([]int, size), channel: make([]int, size)}
	e.exact = exactTransform{Decimal(t.Scale), decimals(t.Clip), decimals(t.Mean), decimals(t.Std)}
	e.frame = frameOf(shape, size, sideBySide, len(t.Clip) > 0)
	run := size / stride
	for i := range size {
		e.column[i] = i%run*stride + i/run
		e.channel[i] = i / (size / channels)
		if sideBySide {
			e.channel[i] = i % channels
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
func (e *Encoding) Check(pixels []float64) error {
	if len(e.Clip) == 0 {
		return nil
	}
	for _, pixel := range []float64{slices.Min(pixels), slices.Max(pixels)} {
		if scaled := e.scaledExactly(pixel); scaled.Cmp(e.exact.clip[0]) < 0 || scaled.Cmp(e.exact.clip[1]) > 0 {
			return fmt.Errorf("the value %v, divided by the scale %v, is outside the clipping range %v: change --scale or --clip, or give --no-clip", pixel, e.Scale, e.Clip)
		}
	}
	return nil
}

// Box is the set of inputs near an image. Its true bounds need not be float64 numbers.
type Box struct {
	Lower, Upper           []float64 // rounded outward, for proofs
	innerLower, innerUpper []float64 // rounded inward, for counterexamples
}

// Contains reports whether x is within the true bounds. Where those hold no float32, as for a
// feature that may not change, the nearest one passes: it is what the network gets for that value.
func (b Box) Contains(x []float64) bool {
	for i, v := range x {
		lower, upper := b.innerLower[i], b.innerUpper[i]
		if lower <= v && v <= upper {
			continue
		}
		least := float32(lower) // the least float32 that is at least lower
		if float64(least) < lower {
			least = math.Nextafter32(least, math.MaxFloat32)
		}
		isNearest := v == float64(float32(lower)) || v == float64(float32(upper))
		if float64(least) <= upper || !isNearest {
			return false
		}
	}
	return true
}

// Widen makes the box hold x, which rounding to the input type may have taken just outside it.
func (b Box) Widen(x []float64) {
	for i, v := range x {
		b.Lower[i], b.innerLower[i] = min(b.Lower[i], v), min(b.innerLower[i], v)
		b.Upper[i], b.innerUpper[i] = max(b.Upper[i], v), max(b.innerUpper[i], v)
	}
}

// Box returns the inputs that changing each scaled pixel by at most radius, times its weight, can give.
func (e *Encoding) Box(pixels []float64, radius *big.Rat) Box {
	type key struct {
		pixel   float64
		channel int
		weight  *big.Rat
	}
	known := map[key][4]float64{} // few pixel values occur, and exact arithmetic is slow
	n := len(e.column)
	box := Box{make([]float64, n), make([]float64, n), make([]float64, n), make([]float64, n)}
	for i, column := range e.column {
		k := key{pixels[column], e.channel[i], e.weight(i)}
		ends, ok := known[k]
		if !ok {
			change := new(big.Rat).Set(radius)
			if k.weight != nil {
				change.Mul(change, k.weight)
			}
			scaled := e.scaledExactly(k.pixel)
			upper := e.input(scaled, change, k.channel)
			lower := e.input(scaled, change.Neg(change), k.channel)
			ends = [4]float64{lower.Floor(), lower.Ceil(), upper.Floor(), upper.Ceil()}
			known[k] = ends
		}
		box.Lower[i], box.innerLower[i], box.innerUpper[i], box.Upper[i] = ends[0], ends[1], ends[2], ends[3]
	}
	return box
}

// weight is that of input i, or nil.
func (e *Encoding) weight(i int) *big.Rat {
	switch len(e.Weights) {
	case 0:
		return nil
	case len(e.column):
		return e.Weights[e.column[i]]
	}
	return e.Weights[e.channel[i]]
}

// Inputs returns what the network gets for an unchanged sample, to within rounding.
func (e *Encoding) Inputs(pixels []float64) []float64 {
	inputs := make([]float64, len(e.column))
	for i, column := range e.column {
		mean, std := e.normal(e.channel[i])
		inputs[i] = (pixels[column]/e.Scale - mean) / std
	}
	return inputs
}

// Pixels is the inverse of Inputs.
func (e *Encoding) Pixels(inputs []float64) []float64 {
	pixels := make([]float64, len(e.column))
	for i, column := range e.column {
		pixels[column] = e.scaled(inputs, i) * e.Scale
	}
	return pixels
}

// scaled is the scaled pixel behind input i.
func (e *Encoding) scaled(inputs []float64, i int) float64 {
	mean, std := e.normal(e.channel[i])
	return inputs[i]*std + mean
}

func (e *Encoding) normal(channel int) (mean, std float64) {
	std = 1
	if len(e.Mean) > 0 {
		mean = e.Mean[channel%len(e.Mean)]
	}
	if len(e.Std) > 0 {
		std = e.Std[channel%len(e.Std)]
	}
	return mean, std
}

// input is what the network gets, exactly, for a scaled pixel after a change.
func (e *Encoding) input(scaled, change *big.Rat, channel int) vnnlib.Number {
	t := e.exact
	x := new(big.Rat).Add(scaled, change)
	if len(t.clip) > 0 {
		if least, greatest := t.clip[0], t.clip[1]; x.Cmp(least) < 0 {
			x.Set(least)
		} else if x.Cmp(greatest) > 0 {
			x.Set(greatest)
		}
	}
	if len(t.mean) > 0 {
		x.Sub(x, t.mean[channel%len(t.mean)])
	}
	if len(t.std) > 0 {
		x.Quo(x, t.std[channel%len(t.std)])
	}
	return vnnlib.NumberOf(x)
}

// scaledExactly returns a pixel divided by the scale.
func (e *Encoding) scaledExactly(pixel float64) *big.Rat {
	x := Decimal(pixel)
	return x.Quo(x, e.exact.scale)
}

func decimals(values []float64) []*big.Rat {
	exact := make([]*big.Rat, len(values))
	for i, x := range values {
		exact[i] = Decimal(x)
	}
	return exact
}

// Decimal is the shortest decimal that reads as the finite number x.
func Decimal(x float64) *big.Rat {
	r, _ := new(big.Rat).SetString(strconv.FormatFloat(x, 'g', -1, 64))
	return r
}

// Reorders reports whether the inputs have another order than a sample's values.
func (e *Encoding) Reorders() bool { return !slices.IsSorted(e.column) }
