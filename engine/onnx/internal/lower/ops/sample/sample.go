// Package sample lowers the operators that resize an image, or sample it at given places. With constant places they
// are sparse linear maps. Computed places become a weight for every pixel along each axis: a triangle made of ReLUs.
package sample

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/ops/linear"
	"deepmip/engine/onnx/internal/lower/ops/window"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// AffineGrid is the places to which an affine map takes the pixels of an image.
func AffineGrid(n *core.Node) *core.Tensor {
	size := n.ConstInput(1).Ints()
	rank := len(size) - 2
	if rank != 2 && rank != 3 {
		fail.Invalid("size %v needs four or five axes", size)
	}
	theta, space := n.InputOfShape(0, size[0], rank, rank+1), size[2:]
	pixels, steps := n.Reserve(space...), shapes.Strides(space)
	base := n.Tabulate(theta.Type, []int{pixels, rank + 1}, func(i int) num.Ball {
		a := rank - 1 - i%(rank+1) // coordinates run from the last axis to the first, and end with 1
		if a < 0 {
			return num.Exact(1)
		}
		at, length := i/(rank+1)/steps[a]%space[a], space[a]
		if !n.BoolAttr("align_corners") {
			return num.Ratio(2*at+1-length, length)
		}
		if length == 1 {
			fail.Unsupported("align_corners on an axis of length 1, %s", fail.Disputed)
		}
		return num.Ratio(2*at+1-length, length-1)
	})
	return n.MatMulTransposed(base, theta).Reshaped(append(append([]int{size[0]}, space...), rank)...)
}

// pixelWeights gives each of some places in [-1, 1] a row, with the share of every pixel along an axis.
func pixelWeights(n *core.Node, places *core.Tensor, length int) *core.Tensor {
	last := float64(length - 1)
	span := last + 1
	if n.BoolAttr("align_corners") {
		span = last
	}
	at := coordinates(n.Builder, places.Reshaped(places.Len(), 1), span, last)
	switch n.StringAttr("padding_mode", "zeros") {
	case "border":
		at = n.Clip(at, core.Literal(0), core.Literal(last))
	case "reflection":
		if span > 0 { // fold into one period around the first mirror
			mirror := core.Literal((last - span) / 2)
			from := n.Sub(at, mirror)
			periods := n.Round(relax.Floor, n.ScaleShift(from, n.Div(core.Literal(0.5), core.Literal(span)), core.Literal(0.5)))
			at = n.Add(n.Abs(n.Sub(from, n.Mul(periods, core.Literal(2*span)))), mirror)
		}
		at = n.Clip(at, core.Literal(0), core.Literal(last))
	}
	if n.StringAttr("mode", "linear") == "nearest" {
		return n.OneHot(n.Round(relax.Round, at), length, false).As(places.Type)
	}
	return linearWeights(n.Builder, at, length)
}

// coordinates stretches places in [-1, 1] over a span of pixels, whose middle is that between pixel 0 and the
// last. Constant ones are rounded as a runtime rounds them, which decides the nearest pixel.
func coordinates(b *core.Builder, places *core.Tensor, span, last float64) *core.Tensor {
	if !places.IsConstant() {
		return b.ScaleShift(places, core.Literal(span/2), core.Literal(last/2))
	}
	r := core.FormatOf(places.Type).Round
	return b.Tabulate(places.Type, places.Shape, func(i int) num.Ball {
		place := places.At(i)
		return num.Ball{Mid: r(r(r(place.Mid+1)*span)-(span-last)) / 2, Radius: place.Radius * span}
	})
}

// linearWeights gives each of a column of coordinates a row, with every pixel's share in a linear interpolation.
func linearWeights(b *core.Builder, at *core.Tensor, length int) *core.Tensor {
	if at.IsConstant() {
		return b.ReLU(b.Sub(core.Literal(1), b.Abs(b.Sub(at, core.Vector(at.Type, shapes.Iota(length)...)))))
	}
	ramps := b.ReLU(b.Sub(at, core.Vector(at.Type, shapes.Sequence(-1, 1, length+2)...)))
	rises := b.Sub(b.Slice(ramps, 1, 0, length+1), b.Slice(ramps, 1, 1, length+1))
	return b.Sub(b.Slice(rises, 1, 0, length), b.Slice(rises, 1, 1, length))
}

// GridSample samples images at places from -1 to 1.
func GridSample(n *core.Node) *core.Tensor {
	x := n.InputOfRank(0, 3)
	rank := x.Rank() - 2
	places := n.InputOfShape(1, append(append([]int{x.Shape[0]}, shapes.Repeat(-1, rank)...), rank)...)
	y := sampleAt(n.Builder, x, shapes.Size(places.Shape[1:rank+1]), func(a, length int) *core.Tensor {
		return pixelWeights(n, n.Item(places, rank+1, rank-1-a), length)
	})
	return y.Reshaped(slices.Concat(x.Shape[:2], places.Shape[1:rank+1])...)
}

// sampleAt is each channel of some images at as many points each. For a spatial axis, shares has a row
// for each image and point, with the share of every pixel.
func sampleAt(b *core.Builder, x *core.Tensor, points int, shares func(axis, length int) *core.Tensor) *core.Tensor {
	if x.Len() == 0 {
		fail.Invalid("the image is empty")
	}
	// The last axis goes first, by a matrix product; each of the others then has a weighted sum for every point.
	batch, rank := x.Shape[0], x.Rank()-2
	last := x.Shape[x.Rank()-1]
	rest := shapes.Size(x.Shape[1 : x.Rank()-1])
	y := b.MatMulTransposed(shares(rank-1, last).Reshaped(batch, points, last), x.Reshaped(batch, rest, last))
	for a := rank - 2; a >= 0; a-- {
		length := x.Shape[2+a]
		rest /= length
		y = b.MatMul(y.Reshaped(batch, points, rest, length), shares(a, length).Reshaped(batch, points, length, 1))
	}
	return b.Permute(y.Reshaped(batch, points, x.Shape[1]), 0, 2, 1)
}

// DeformConv samples the image at each tap, moved by its offset, and then multiplies by the weights.
func DeformConv(n *core.Node) *core.Tensor {
	const offsetOperand, biasOperand, maskOperand = 2, 3, 4
	x, w := n.InputOfRank(0, 3), n.InputOfRank(1, 3)
	windows, groups, movers := window.Slide(n, x, w.Shape[2:]), linear.Groups(n, w), n.IntAttr("offset_group", 1)
	shape, kernel := window.OutputShape(x, w.Shape[0], windows), w.Shape[2:]
	batch, rank, taps, pixels := x.Shape[0], len(windows), shapes.Size(kernel), shapes.Size(shape[2:])
	images := x.Reshaped(slices.Concat([]int{batch * movers, shapes.PartLength(x.Shape[1], movers)}, x.Shape[2:])...)
	offsets := n.InputOfShape(offsetOperand, shapes.With(shape, 1, movers*taps*rank)...).Reshaped(batch*movers, taps, rank, pixels)
	y := sampleAt(n.Builder, images, taps*pixels, func(a, length int) *core.Tensor {
		tapStep, pixelStep := shapes.Strides(kernel)[a], shapes.Strides(shape[2:])[a]
		unmoved := n.Tabulate(x.Type, []int{taps, pixels}, func(i int) num.Ball {
			tap, pixel := i/pixels/tapStep%kernel[a], i%pixels/pixelStep%shape[2+a]
			return num.Exact(float64(pixel*windows[a].Stride + tap*windows[a].Dilation - windows[a].Before))
		})
		at := n.Add(n.Item(offsets, 2, a), unmoved)
		return linearWeights(n.Builder, at.Reshaped(at.Len(), 1), length)
	})
	if n.Optional(maskOperand) != nil {
		y = n.Mul(y, n.InputOfShape(maskOperand, shapes.With(shape, 1, movers*taps)...).Reshaped(batch*movers, 1, taps*pixels))
	}
	depth := shapes.Size(w.Shape[1:])
	y = n.MatMul(w.Reshaped(groups, w.Shape[0]/groups, depth), y.Reshaped(batch, groups, depth, pixels)).Reshaped(shape...)
	if n.Optional(biasOperand) == nil {
		return y
	}
	return n.Add(y, n.PerChannel(biasOperand, y))
}

// regionAxis is where the samples of RoiAlign fall along one axis, as a matrix from pixels to samples. Their
// number and places are found in the image's type, as runtimes find them: a rounding can add a sample or drop one.
func regionAxis(n *core.Node, from, to float64, length, bins int) (weights *core.Tensor, perBin int) {
	r, scale := core.FormatOf(n.Input(0).Type).Round, n.FloatAttr("spatial_scale", 1).At(0).Mid
	mode, shift, least := "half_pixel", 0.5, math.Inf(-1)
	if n.Opset < 16 {
		mode = "output_half_pixel"
	}
	if n.StringAttr("coordinate_transformation_mode", mode) != "half_pixel" {
		shift, least = 0, 1
	}
	start := r(r(from*scale) - shift)
	bin := r(max(r(r(r(to*scale)-shift)-start), least) / float64(bins))
	if !num.IsFinite(start) || !num.IsFinite(bin) {
		fail.Invalid("a region is far outside the image")
	}
	perBin = n.IntAttr("sampling_ratio", 0)
	if perBin <= 0 {
		perBin = int(max(min(math.Ceil(bin), shapes.Huge), 0))
	}
	if perBin < 1 {
		fail.Unsupported("an empty region")
	}
	return n.Tabulate(n.Input(0).Type, []int{n.Reserve(bins, perBin), length}, func(i int) num.Ball {
		sample := i / length
		at := r(r(start+r(float64(sample/perBin)*bin)) + r(r((float64(sample%perBin)+0.5)*bin)/float64(perBin)))
		if at < -1 || at > float64(length) {
			return num.Exact(0)
		}
		distance := num.Exact(min(max(at, 0), float64(length-1))).Add(num.Exact(-float64(i % length)))
		distance.Mid = math.Abs(distance.Mid)
		return num.Exact(1).Add(distance.Neg()).Apply(relax.Func{Kind: relax.ReLU})
	}), perBin
}

// RoiAlign averages samples within the bins of some regions.
func RoiAlign(n *core.Node) *core.Tensor {
	x, regions, items := n.InputOfShape(0, -1, -1, -1, -1), n.ConstInput(1), n.ConstInput(2).Ints()
	n.InputOfShape(1, len(items), 4)
	height, width := n.IntAttr("output_height", 1), n.IntAttr("output_width", 1)
	if len(items) == 0 || height < 1 || width < 1 {
		fail.Unsupported("a result with no elements")
	}
	parts := make([]*core.Tensor, len(items))
	for i, item := range items {
		down, tall := regionAxis(n, regions.At(4*i+1).Mid, regions.At(4*i+3).Mid, x.Shape[2], height)
		across, wide := regionAxis(n, regions.At(4*i).Mid, regions.At(4*i+2).Mid, x.Shape[3], width)
		samples := n.MatMul(down, n.MatMulTransposed(n.Item(x, 0, item), across))
		bins := n.Rows(samples.Reshaped(x.Shape[1], height, tall, width, wide), []int{2, 4})
		parts[i] = n.MeanRows(bins).Reshaped(x.Shape[1], height, width)
	}
	return n.Stack(0, parts...)
}

// MaxRoiPool is the largest pixel within each bin of some regions.
func MaxRoiPool(n *core.Node) *core.Tensor {
	x, pooled := n.InputOfShape(0, -1, -1, -1, -1), n.SizedAttr("pooled_shape", 2, 1)
	n.ConstInput(1)
	regions, scale := n.InputOfShape(1, -1, 5), core.Attr[float32](n, "spatial_scale", 1)
	// cut is the pixels of one bin along an axis, found in float32 as runtimes do.
	cut := func(region, a, bin int) (first, length int) {
		edge := func(i int) float64 { return math.Round(float64(float32(regions.At(5*region+i).Mid) * scale)) }
		start := edge(2 - a)
		size := float32(max(edge(4-a)-start+1, 1)) / float32(pooled[a])
		within := func(v float64) int { return int(min(max(start+v, 0), float64(x.Shape[2+a]))) }
		first = within(math.Floor(float64(float32(bin) * size)))
		return first, within(math.Ceil(float64(float32(bin+1)*size))) - first
	}
	if !regions.All(func(v float64) bool { return math.Abs(v*float64(scale)) < shapes.Huge }) {
		fail.Invalid("a region is far outside the image")
	}
	shape := []int{regions.Shape[0], x.Shape[1], pooled[0], pooled[1]}
	sizes := make([]int, n.Reserve(shape...))
	var members []int32
	for i := range sizes {
		region, channel := i/shapes.Size(shape[1:]), i/shapes.Size(pooled)%shape[1]
		top, tall := cut(region, 0, i/pooled[1]%pooled[0])
		left, wide := cut(region, 1, i%pooled[1])
		if tall <= 0 || wide <= 0 {
			members, sizes[i] = append(members, int32(x.Len())), 1
			continue
		}
		plane := shapes.Index(int(regions.At(5*region).Mid), x.Shape[0])*shape[1] + channel
		sizes[i] = n.Reserve(tall, wide)
		members = append(members, shapes.Grid([][]int{shapes.Sequence((plane*x.Shape[2]+top)*x.Shape[3], x.Shape[3], tall), shapes.Sequence(left, 1, wide)})...)
	}
	return n.ReduceGroups(n.Join(x, core.Literal(0)).Pick(members, len(members)), sizes, (*core.Builder).Max).Reshaped(shape...)
}
