package perturb

import (
	"errors"
	"fmt"
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// A shifted and turned picture takes each pixel from a point (u, v) of the original, by bilinear interpolation.
// Let ramp(t) be t clipped to [0, 1], and P the original. From a corner (0, 0) of the cells that the point can reach,
//
//	P(u, v) = P(0, 0) + Σᵢ Δᵤ P(i, 0)·ramp(u - i) + Σⱼ Δᵥ P(0, j)·ramp(v - j) + Σᵢⱼ Δᵤ Δᵥ P(i, j)·ramp(u - i)·ramp(v - j)
//
// where Δ is the difference to the next pixel. This form suits bounding: flat parts of the picture have no terms, and
// once the search has narrowed the point to one cell, all the ramps but two are constant.

// mostCells limits the cells that all the pixels together can reach, and so the size of the graph.
const mostCells = 1 << 22

// axis is one coordinate of the point that a pixel is taken from.
type axis struct {
	offset      sum // from the pixel's own coordinate
	own         int
	first, last int // the coordinates of the original that the point stays between
}

// resample returns the values of the picture after the shift and the rotation.
func (b *builder) resample(limits Limits) ([]sum, error) {
	sources, cells := b.sources(limits), 0
	for _, s := range sources {
		cells += (s[0].last - s[0].first) * (s[1].last - s[1].first)
	}
	if cells > mostCells {
		return nil, fmt.Errorf("the rotation or the shift is too large for a picture of %d by %d pixels: %w", b.Height, b.Width, errors.ErrUnsupported)
	}
	values := make([]sum, len(b.Values))
	var pending []interpolant
	for pixel, s := range sources {
		for channel := range b.channels() {
			i := b.index(pixel/b.Width, pixel%b.Width, channel)
			values[i], pending = b.interpolate(s[0], s[1], channel, i, pending)
		}
	}
	b.addRamps(values, pending)
	return values, nil
}

// sources returns the column and the row that each pixel is taken from.
func (b *builder) sources(limits Limits) [][2]axis {
	var sin, cos graph.Value
	if limits.Rotation > 0 {
		angle := b.affine([]sum{sum{}.plus(math.Pi/180, b.inputs["rotation"])}, slack)
		sin, cos = b.apply(relax.Sin, angle)[0], b.apply(relax.Cos, angle)[0]
	}
	// The offset is (cos - 1)·along + sin·across - shift, with the pixel at (along, across) from the middle.
	source := func(own, length int, along, across float64, shift string) axis {
		a, least, most := axis{own: own}, -limits.Shift, limits.Shift
		if limits.Shift > 0 {
			a.offset = a.offset.plus(-1, b.inputs[shift])
		}
		if limits.Rotation > 0 {
			a.offset = a.offset.plus(along, cos).plus(across, sin)
			a.offset.bias = -along
			const margin = 1e-6 // for the rounding of these few lines
			angle := limits.Rotation * math.Pi / 180
			inward, sideways := (math.Cos(angle)-1)*along, math.Sin(min(angle, math.Pi/2))*math.Abs(across)+margin
			least, most = least+min(inward, 0)-sideways, most+max(inward, 0)+sideways
		}
		// Nothing changes beyond the first pixel outside the picture.
		a.first, a.last = max(own+int(math.Floor(least)), -1), min(own+int(math.Ceil(most)), length)
		return a
	}
	var sources [][2]axis
	for row := range b.Height {
		for column := range b.Width {
			x, y := float64(column)-float64(b.Width-1)/2, float64(row)-float64(b.Height-1)/2
			sources = append(sources, [2]axis{source(column, b.Width, x, -y, "shift_x"), source(row, b.Height, y, x, "shift_y")})
		}
	}
	return sources
}

// interpolant is a term of the formula above: a weight times one ramp, or times two.
type interpolant struct {
	value  int // the index of the value that it is added to
	weight float64
	ramps  []sum // their arguments
}

// interpolate returns the constant of one value's formula, and appends its other terms.
func (b *builder) interpolate(u, v axis, channel, value int, terms []interpolant) (sum, []interpolant) {
	at := func(column, row int) float64 {
		switch {
		case 0 <= column && column < b.Width && 0 <= row && row < b.Height:
			return b.Values[b.index(row, column, channel)]
		case len(b.Clip) > 0:
			return b.Clip[0]
		}
		return 0
	}
	add := func(weight float64, ramps ...sum) {
		if weight != 0 {
			terms = append(terms, interpolant{value, weight, ramps})
		}
	}
	for j := v.first; j < v.last; j++ {
		add(at(u.first, j+1)-at(u.first, j), v.beyond(j))
	}
	for i := u.first; i < u.last; i++ {
		add(at(i+1, v.first)-at(i, v.first), u.beyond(i))
		for j := v.first; j < v.last; j++ {
			add((at(i+1, j+1)-at(i, j+1))-(at(i+1, j)-at(i, j)), u.beyond(i), v.beyond(j))
		}
	}
	// Each weight is rounded, and multiplies a number from 0 to 1.
	err := slack * b.scale * float64((u.last-u.first+1)*(v.last-v.first+1))
	return sum{bias: at(u.first, v.first), err: err}, terms
}

// beyond is how far the point lies beyond a coordinate. Its numbers are halves, and so exact.
func (a axis) beyond(coordinate int) sum {
	return sum{terms: a.offset.terms, bias: a.offset.bias + float64(a.own-coordinate)}
}

// addRamps adds the layers for some terms, with ramp(t) = relu(t) - relu(t - 1), and the terms to their values.
func (b *builder) addRamps(values []sum, terms []interpolant) {
	var arguments []sum
	for _, t := range terms {
		for _, r := range t.ramps {
			arguments = append(arguments, r, sum{terms: r.terms, bias: r.bias - 1})
		}
	}
	relus := b.apply(relax.ReLU, b.affine(arguments, 0))
	differences := make([]sum, len(relus)/2)
	for k := range differences {
		differences[k] = sum{}.plus(1, relus[2*k]).plus(-1, relus[2*k+1])
	}
	ramps := b.affine(differences, 0)
	var crossed []interpolant
	var first, second []graph.Value
	for _, t := range terms {
		if len(t.ramps) == 1 {
			values[t.value].terms = append(values[t.value].terms, term{t.weight, ramps[0]})
		} else {
			crossed, first, second = append(crossed, t), append(first, ramps[0]), append(second, ramps[1])
		}
		ramps = ramps[len(t.ramps):]
	}
	for k, product := range b.multiply(first, second) {
		t := crossed[k]
		values[t.value].terms = append(values[t.value].terms, term{t.weight, product})
	}
}
