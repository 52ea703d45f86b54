package sample

import (
	"math"
	"math/big"
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// Resizing works one axis at a time. Coordinates are found in float32, as runtimes find them: one that is
// off by a rounding error picks another pixel, or moves a weight by many times the rounding of a sum.

// rational is an exact number with value semantics.
type rational struct{ *big.Rat }

func fraction(a, b int) rational { return rational{big.NewRat(int64(a), int64(b))} }
func integer(a int) rational     { return fraction(a, 1) }

func (a rational) plus(b rational) rational  { return rational{new(big.Rat).Add(a.Rat, b.Rat)} }
func (a rational) minus(b rational) rational { return rational{new(big.Rat).Sub(a.Rat, b.Rat)} }
func (a rational) times(b rational) rational { return rational{new(big.Rat).Mul(a.Rat, b.Rat)} }
func (a rational) over(b rational) rational  { return rational{new(big.Rat).Quo(a.Rat, b.Rat)} }
func (a rational) below(b rational) bool     { return a.Cmp(b.Rat) < 0 }
func (a rational) float() float64            { return num.FromRational(a.Rat).Mid }

func (a rational) floor() int { return int(new(big.Int).Div(a.Num(), a.Denom()).Int64()) }

// rationals is the elements of a constant that holds settings.
func rationals(t *core.Tensor) []rational {
	list := make([]rational, t.Len())
	for i, v := range t.Floats() {
		if t.HasErrors() { // computed settings are what the runtime would hold
			v = float64(float32(v))
		}
		if math.Abs(v) > shapes.Huge {
			fail.Invalid("the setting %v is out of range", v)
		}
		list[i] = rational{new(big.Rat).SetFloat64(v)}
	}
	return list
}

// stretch is how one axis is resized.
type stretch struct {
	axis, from, to int
	scale          rational
	start, end     rational // of the region to crop, as shares of the axis
}

func (s stretch) unscaled() bool { return s.scale.Cmp(big.NewRat(1, 1)) == 0 }

// checkIdle refuses a scale that moves coordinates, where onnxruntime copies because no length changes.
func checkIdle(n *core.Node, list []stretch) {
	copies := n.BoolAttr("antialias") || !slices.ContainsFunc(list, func(s stretch) bool { return s.to != s.from })
	for _, s := range list {
		if copies && s.to == s.from && s.from > 1 && !s.unscaled() {
			fail.Unsupported("a scale of %.7g that leaves the length as it is, %s", s.scale.float(), fail.Disputed)
		}
	}
}

// Upsample lowers Upsample, and Resize before opset 11.
func Upsample(n *core.Node) *core.Tensor {
	scales := core.Vector(decode.Float32, core.Attr[[]float32](n, "scales", nil)...)
	if n.IsInput("scales", 1) {
		scales = n.ConstInput(1)
	}
	x := n.Input(0)
	for _, s := range byScales(n, shapes.Iota(x.Rank()), scales) {
		nearest := "floor"
		if s.scale.below(integer(1)) {
			nearest = "ceil"
		}
		x = resizeAxis(n, x, s, "asymmetric", nearest)
	}
	return x
}

// Resize stretches some axes, by scales or to sizes.
func Resize(n *core.Node) *core.Tensor {
	if n.Opset < 11 {
		return Upsample(n)
	}
	x, mapping := n.Input(0), n.StringAttr("coordinate_transformation_mode", "half_pixel")
	axes := shapes.Axes(n.IntsAttr("axes", shapes.Iota(x.Rank())), x.Rank())
	given := func(i int) bool { return n.Optional(i) != nil && n.Input(i).Len() > 0 }
	var stretches []stretch
	switch {
	case given(2) == given(3):
		fail.Invalid("it needs either scales or sizes")
	case given(3):
		stretches = bySizes(n, axes, n.ConstInput(3).Reshaped(len(axes)).Ints())
	case mapping == "tf_crop_and_resize":
		fail.Unsupported("tf_crop_and_resize with scales")
	default:
		stretches = byScales(n, axes, n.ConstInput(2))
	}
	for i, s := range stretches {
		if mapping == "tf_crop_and_resize" {
			region := rationals(n.ConstInput(1).Reshaped(2 * len(axes)))
			s.start, s.end = region[i], region[len(axes)+i]
			whole := s.start.Sign() == 0 && s.end.Cmp(integer(1).Rat) == 0
			if s.to == s.from && !whole {
				fail.Unsupported("a crop that leaves the length as it is, %s", fail.Disputed)
			}
		}
		x = resizeAxis(n, x, s, mapping, n.StringAttr("nearest_mode", "round_prefer_floor"))
	}
	return x
}

// byScales finds the new lengths in float32, as runtimes do: 10 times a stored 0.7 is 7.
func byScales(n *core.Node, axes []int, scales *core.Tensor) (list []stretch) {
	for i, scale := range rationals(scales.Reshaped(len(axes))) {
		if scale.Sign() <= 0 {
			fail.Invalid("a scale is not positive")
		}
		from := n.Input(0).Shape[axes[i]]
		list = append(list, stretch{axis: axes[i], from: from, to: int(float32(from) * float32(scale.float())), scale: scale})
	}
	checkIdle(n, list)
	return list
}

func bySizes(n *core.Node, axes, sizes []int) (list []stretch) {
	for i, a := range axes {
		from := n.Input(0).Shape[a]
		if from == 0 || sizes[i] < 1 {
			fail.Invalid("shape %v cannot be resized to %v", n.Input(0).Shape, sizes)
		}
		list = append(list, stretch{axis: a, from: from, to: sizes[i], scale: fraction(sizes[i], from)})
	}
	policy := n.StringAttr("keep_aspect_ratio_policy", "stretch")
	if policy == "stretch" {
		return list
	}
	byScale := func(a, b stretch) int { return a.scale.Cmp(b.scale.Rat) }
	scale := slices.MaxFunc(list, byScale).scale
	if policy == "not_larger" {
		scale = slices.MinFunc(list, byScale).scale
	}
	for i := range list {
		list[i].scale, list[i].to = scale, scale.times(integer(list[i].from)).plus(fraction(1, 2)).floor()
	}
	checkIdle(n, list)
	return list
}

// source is the coordinate in the input that an output stands for. It rounds each step to float32.
func (s stretch) source(output int, mapping string) rational {
	r := single
	at, half, scale := integer(output), fraction(1, 2), r(s.scale)
	stretched := r(at.plus(half).over(scale))
	switch mapping {
	case "asymmetric":
		return r(at.over(scale))
	case "align_corners":
		return r(fraction(output*(s.from-1), max(1, s.to-1)))
	case "tf_half_pixel_for_nn":
		return stretched
	case "half_pixel_symmetric":
		filled := r(integer(s.to).over(r(scale.times(integer(s.from)))))
		offset := r(fraction(s.from, 2).times(r(integer(1).minus(filled))))
		return r(at.plus(half).over(scale).plus(offset).minus(half))
	case "tf_crop_and_resize":
		last := integer(s.from - 1)
		if s.to == 1 {
			return r(r(s.start.plus(s.end)).times(half).times(last))
		}
		along := r(r(r(at.times(r(s.end.minus(s.start)))).times(last)).over(integer(s.to - 1)))
		return r(r(s.start.times(last)).plus(along))
	case "pytorch_half_pixel":
		if s.to == 1 {
			return integer(0)
		}
	}
	return r(stretched.minus(half))
}

// single rounds to float32, within whose range all coordinates and settings lie.
func single(a rational) rational {
	v, _ := a.Float32()
	return rational{new(big.Rat).SetFloat64(float64(v))}
}

// share is the weight of one input. The input one past the last stands for the extrapolation value.
type share struct {
	input  int
	weight num.Ball
}

func resizeAxis(n *core.Node, x *core.Tensor, s stretch, mapping, nearestMode string) *core.Tensor {
	const effort = 64 // a rational's cost, in elements
	crop := mapping == "tf_crop_and_resize"
	if !crop && s.to == s.from && s.unscaled() {
		return x
	}
	n.Reserve(max(s.to, s.from), effort)
	mode := n.StringAttr("mode", "nearest")
	shares, nearest := make([][]share, s.to), make([]int, s.to)
	for i := range shares {
		switch at := s.source(i, mapping); {
		case crop && (at.Sign() < 0 || integer(s.from-1).below(at)):
			shares[i], nearest[i] = []share{{s.from, num.Exact(1)}}, s.from
		case mode == "nearest":
			nearest[i] = max(0, min(nearestTo(at.float(), nearestMode), s.from-1))
		default:
			shares[i] = interpolate(n, s, at, mode)
		}
	}
	outside := n.FloatAttr("extrapolation_value", 0)
	if mode == "nearest" {
		return n.TakeOrFill(x, s.axis, nearest, outside)
	}
	if crop {
		x = n.TakeOrFill(x, s.axis, shapes.Iota(s.from+1), outside)
	}
	shape, inner, widest := shapes.With(x.Shape, s.axis, s.to), shapes.Size(x.Shape[s.axis+1:]), 0
	for _, list := range shares {
		widest = max(widest, len(list))
	}
	return n.LinearMap(x, shape, widest, func(add func(int, int, num.Ball)) {
		for i := range shapes.Size(shape) {
			for _, term := range shares[i/inner%s.to] {
				add(i, (i/inner/s.to*x.Shape[s.axis]+term.input)*inner+i%inner, term.weight)
			}
		}
	})
}

func nearestTo(at float64, mode string) int {
	switch mode {
	case "floor":
		return int(math.Floor(at))
	case "ceil":
		return int(math.Ceil(at))
	case "round_prefer_ceil":
		return int(math.Floor(at + 0.5))
	}
	return int(math.Ceil(at - 0.5))
}

// interpolate weighs the inputs around a coordinate. Antialiasing widens the filter when shrinking.
func interpolate(n *core.Node, s stretch, at rational, mode string) (shares []share) {
	radius, filter := integer(1), triangle
	if mode == "cubic" {
		radius, filter = integer(2), cubic(rationals(n.FloatAttr("cubic_coeff_a", -0.75))[0])
	}
	narrowing := integer(1)
	if n.BoolAttr("antialias") && s.scale.below(narrowing) {
		narrowing = s.scale
	}
	radius = radius.over(narrowing)
	var inputs []int
	var weights []rational
	sum := integer(0)
	for i, last := at.minus(radius).floor()+1, at.plus(radius).floor(); i <= last; i++ {
		input := max(0, min(i, s.from-1))
		if input != i && n.BoolAttr("exclude_outside") {
			continue
		}
		if len(inputs) == 0 || inputs[len(inputs)-1] != input {
			inputs, weights = append(inputs, input), append(weights, integer(0))
		}
		distance := integer(i).minus(at).times(narrowing)
		distance.Abs(distance.Rat)
		w := filter(distance)
		weights[len(weights)-1], sum = weights[len(weights)-1].plus(w), sum.plus(w)
	}
	if sum.Sign() == 0 {
		fail.Invalid("an output has no input to take its value from")
	}
	if !n.BoolAttr("antialias") && !n.BoolAttr("exclude_outside") { // the weights are then taken as they are rounded
		sum = integer(1)
	}
	for i, input := range inputs {
		shares = append(shares, share{input, num.FromRational(weights[i].over(sum).Rat)})
	}
	return shares
}

func triangle(distance rational) rational { return integer(1).minus(distance) }

// cubic is Keys' filter with the parameter a. Its terms cancel, so it is computed in float32 as onnxruntime does.
func cubic(parameter rational) func(distance rational) rational {
	a := float32(parameter.float())
	return func(distance rational) rational {
		d, _ := distance.Float32()
		w := float32(float32((float32(float32(float32(a*d)-float32(5*a))*d)+8*a)*d) - 4*a) // the conversions forbid fusing
		if d < 1 {
			w = float32((float32((a+2)*d)-(a+3))*d*d) + 1
		}
		if !num.IsFinite(float64(w)) {
			fail.Invalid("cubic_coeff_a is too large")
		}
		return rational{new(big.Rat).SetFloat64(float64(w))}
	}
}
