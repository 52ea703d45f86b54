package lower

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/relax"
)

// This file holds the operators that sample an image at given places. With constant places they are
// sparse linear maps. Computed places become a weight for every pixel along each axis: a hat of ReLUs.

func affineGrid(n *node) *tensor {
	size := n.fixed(1).ints()
	rank := len(size) - 2
	if rank != 2 && rank != 3 {
		fail("size %v needs four or five axes", size)
	}
	theta, space := n.shaped(0, size[0], rank, rank+1), size[2:]
	pixels, steps := n.reserve(space...), strides(space)
	base := n.tabulate(theta.kind, []int{pixels, rank + 1}, func(i int) number {
		a := rank - 1 - i%(rank+1) // coordinates run from the last axis to the first, and end with 1
		if a < 0 {
			return exact(1)
		}
		at, length := i/(rank+1)/steps[a]%space[a], space[a]
		if !n.flag("align_corners") {
			return ratio(2*at+1-length, length)
		}
		if length == 1 {
			refuse("align_corners on an axis of length 1, %s", disputed)
		}
		return ratio(2*at+1-length, length-1)
	})
	return n.timesTransposed(base, theta).reshaped(append(append([]int{size[0]}, space...), rank)...)
}

// pixelWeights gives each of some places in [-1, 1] a row, with the share of every pixel along an axis.
func (n *node) pixelWeights(places *tensor, length int) *tensor {
	last := float64(length - 1)
	span := last + 1
	if n.flag("align_corners") {
		span = last
	}
	at := n.coordinates(places.reshaped(places.len(), 1), span, last)
	switch n.text("padding_mode", "zeros") {
	case "border":
		at = n.clip(at, literal(0), literal(last))
	case "reflection":
		if span > 0 { // fold into one period around the first mirror
			mirror := literal((last - span) / 2)
			from := n.sub(at, mirror)
			periods := n.round(relax.Floor, n.scaleShift(from, n.div(literal(0.5), literal(span)), literal(0.5)))
			at = n.add(n.abs(n.sub(from, n.mul(periods, literal(2*span)))), mirror)
		}
		at = n.clip(at, literal(0), literal(last))
	}
	if n.text("mode", "linear") == "nearest" {
		return n.oneHot(n.round(relax.Round, at), length, false).as(places.kind)
	}
	return n.hats(at, length)
}

// coordinates stretches places in [-1, 1] over a span of pixels, whose middle is that between pixel 0 and the
// last. Constant ones are rounded as a runtime rounds them, which decides the nearest pixel.
func (b *builder) coordinates(places *tensor, span, last float64) *tensor {
	if !places.isConstant() {
		return b.scaleShift(places, literal(span/2), literal(last/2))
	}
	r := formatOf(places.kind).Round
	return b.tabulate(places.kind, places.shape, func(i int) number {
		place := places.at(i)
		return number{r(r(r(place.v+1)*span)-(span-last)) / 2, place.err * span}
	})
}

// hats gives each of a column of coordinates a row, with every pixel's share in a linear interpolation.
func (b *builder) hats(at *tensor, length int) *tensor {
	if at.isConstant() {
		return b.relu(b.sub(literal(1), b.abs(b.sub(at, vector(at.kind, count(length)...)))))
	}
	ramps := b.relu(b.sub(at, vector(at.kind, sequence(-1, 1, length+2)...)))
	rises := b.sub(b.section(ramps, 1, 0, length+1), b.section(ramps, 1, 1, length+1))
	return b.sub(b.section(rises, 1, 0, length), b.section(rises, 1, 1, length))
}

func gridSample(n *node) *tensor {
	x := n.ranked(0, 3)
	rank := x.rank() - 2
	places := n.shaped(1, append(append([]int{x.shape[0]}, repeat(-1, rank)...), rank)...)
	y := n.sampleAt(x, product(places.shape[1:rank+1]), func(a, length int) *tensor {
		return n.pixelWeights(n.item(places, rank+1, rank-1-a), length)
	})
	return y.reshaped(slices.Concat(x.shape[:2], places.shape[1:rank+1])...)
}

// sampleAt is each channel of some images at as many points each. For a spatial axis, shares has a row
// for each image and point, with the share of every pixel.
func (b *builder) sampleAt(x *tensor, points int, shares func(axis, length int) *tensor) *tensor {
	if x.len() == 0 {
		fail("the image is empty")
	}
	// The last axis goes first, by a matrix product; each of the others then has a weighted sum for every point.
	batch, rank := x.shape[0], x.rank()-2
	last := x.shape[x.rank()-1]
	rest := product(x.shape[1 : x.rank()-1])
	y := b.timesTransposed(shares(rank-1, last).reshaped(batch, points, last), x.reshaped(batch, rest, last))
	for a := rank - 2; a >= 0; a-- {
		length := x.shape[2+a]
		rest /= length
		y = b.times(y.reshaped(batch, points, rest, length), shares(a, length).reshaped(batch, points, length, 1))
	}
	return b.permute(y.reshaped(batch, points, x.shape[1]), 0, 2, 1)
}

// deformConv samples the image at each tap, moved by its offset, and then multiplies by the weights.
func deformConv(n *node) *tensor {
	const offsetOperand, biasOperand, maskOperand = 2, 3, 4
	x, w := n.ranked(0, 3), n.ranked(1, 3)
	windows, groups, movers := n.slide(x, w.shape[2:]), n.groups(w), n.int("offset_group", 1)
	shape, kernel := outputShape(x, w.shape[0], windows), w.shape[2:]
	batch, rank, taps, pixels := x.shape[0], len(windows), product(kernel), product(shape[2:])
	images := x.reshaped(slices.Concat([]int{batch * movers, partLength(x.shape[1], movers)}, x.shape[2:])...)
	offsets := n.shaped(offsetOperand, with(shape, 1, movers*taps*rank)...).reshaped(batch*movers, taps, rank, pixels)
	y := n.sampleAt(images, taps*pixels, func(a, length int) *tensor {
		tapStep, pixelStep := strides(kernel)[a], strides(shape[2:])[a]
		unmoved := n.tabulate(x.kind, []int{taps, pixels}, func(i int) number {
			tap, pixel := i/pixels/tapStep%kernel[a], i%pixels/pixelStep%shape[2+a]
			return exact(float64(pixel*windows[a].stride + tap*windows[a].dilation - windows[a].before))
		})
		at := n.add(n.item(offsets, 2, a), unmoved)
		return n.hats(at.reshaped(at.len(), 1), length)
	})
	if n.optional(maskOperand) != nil {
		y = n.mul(y, n.shaped(maskOperand, with(shape, 1, movers*taps)...).reshaped(batch*movers, 1, taps*pixels))
	}
	depth := product(w.shape[1:])
	y = n.times(w.reshaped(groups, w.shape[0]/groups, depth), y.reshaped(batch, groups, depth, pixels)).reshaped(shape...)
	if n.optional(biasOperand) == nil {
		return y
	}
	return n.add(y, n.channelwise(biasOperand, y))
}

// regionAxis is where the samples of RoiAlign fall along one axis, as a matrix from pixels to samples. Their
// number and places are found in the image's type, as runtimes find them: a rounding can add a sample or drop one.
func (n *node) regionAxis(from, to float64, length, bins int) (weights *tensor, perBin int) {
	r, scale := formatOf(n.in(0).kind).Round, n.real("spatial_scale", 1).at(0).v
	mode, shift, least := "half_pixel", 0.5, math.Inf(-1)
	if n.opset < 16 {
		mode = "output_half_pixel"
	}
	if n.text("coordinate_transformation_mode", mode) != "half_pixel" {
		shift, least = 0, 1
	}
	start := r(r(from*scale) - shift)
	bin := r(max(r(r(r(to*scale)-shift)-start), least) / float64(bins))
	if !finite(start) || !finite(bin) {
		fail("a region is far outside the image")
	}
	perBin = n.int("sampling_ratio", 0)
	if perBin <= 0 {
		perBin = int(max(min(math.Ceil(bin), farthest), 0))
	}
	if perBin < 1 {
		refuse("an empty region")
	}
	return n.tabulate(n.in(0).kind, []int{n.reserve(bins, perBin), length}, func(i int) number {
		sample := i / length
		at := r(r(start+r(float64(sample/perBin)*bin)) + r(r((float64(sample%perBin)+0.5)*bin)/float64(perBin)))
		if at < -1 || at > float64(length) {
			return exact(0)
		}
		distance := exact(min(max(at, 0), float64(length-1))).add(exact(-float64(i % length)))
		distance.v = math.Abs(distance.v)
		return exact(1).add(distance.neg()).apply(relax.Func{Kind: relax.ReLU})
	}), perBin
}

func roiAlign(n *node) *tensor {
	x, regions, items := n.shaped(0, -1, -1, -1, -1), n.fixed(1), n.fixed(2).ints()
	n.shaped(1, len(items), 4)
	height, width := n.int("output_height", 1), n.int("output_width", 1)
	if len(items) == 0 || height < 1 || width < 1 {
		refuse("a result with no elements")
	}
	parts := make([]*tensor, len(items))
	for i, item := range items {
		down, tall := n.regionAxis(regions.at(4*i+1).v, regions.at(4*i+3).v, x.shape[2], height)
		across, wide := n.regionAxis(regions.at(4*i).v, regions.at(4*i+2).v, x.shape[3], width)
		samples := n.times(down, n.timesTransposed(n.item(x, 0, item), across))
		bins := n.rows(samples.reshaped(x.shape[1], height, tall, width, wide), []int{2, 4})
		parts[i] = n.average(bins).reshaped(x.shape[1], height, width)
	}
	return n.stack(0, parts...)
}

func maxRoiPool(n *node) *tensor {
	x, pooled := n.shaped(0, -1, -1, -1, -1), n.sized("pooled_shape", 2, 1)
	n.fixed(1)
	regions, scale := n.shaped(1, -1, 5), attribute[float32](n, "spatial_scale", 1)
	// cut is the pixels of one bin along an axis, found in float32 as runtimes do.
	cut := func(region, a, bin int) (first, length int) {
		edge := func(i int) float64 { return math.Round(float64(float32(regions.at(5*region+i).v) * scale)) }
		start := edge(2 - a)
		size := float32(max(edge(4-a)-start+1, 1)) / float32(pooled[a])
		within := func(v float64) int { return int(min(max(start+v, 0), float64(x.shape[2+a]))) }
		first = within(math.Floor(float64(float32(bin) * size)))
		return first, within(math.Ceil(float64(float32(bin+1)*size))) - first
	}
	if !regions.all(func(v float64) bool { return math.Abs(v*float64(scale)) < farthest }) {
		fail("a region is far outside the image")
	}
	shape := []int{regions.shape[0], x.shape[1], pooled[0], pooled[1]}
	sizes := make([]int, n.reserve(shape...))
	var members []int32
	for i := range sizes {
		region, channel := i/product(shape[1:]), i/product(pooled)%shape[1]
		top, tall := cut(region, 0, i/pooled[1]%pooled[0])
		left, wide := cut(region, 1, i%pooled[1])
		if tall <= 0 || wide <= 0 {
			members, sizes[i] = append(members, int32(x.len())), 1
			continue
		}
		plane := inside(int(regions.at(5*region).v), x.shape[0])*shape[1] + channel
		sizes[i] = n.reserve(tall, wide)
		members = append(members, grid([][]int{sequence((plane*x.shape[2]+top)*x.shape[3], x.shape[3], tall), sequence(left, 1, wide)})...)
	}
	return n.tournament(n.join(x, literal(0)).pick(members, len(members)), sizes, (*builder).max).reshaped(shape...)
}
