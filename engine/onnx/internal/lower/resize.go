package lower

import (
	"math"
	"math/big"
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// Resizing works one axis at a time. Coordinates are found in float32, as runtimes find them: one that is
// off by a rounding error picks another pixel, or moves a weight by many times the rounding of a sum.

const resizing = "antialias axes " +
	"coordinate_transformation_mode=half_pixel|half_pixel_symmetric|pytorch_half_pixel|align_corners|asymmetric|tf_half_pixel_for_nn|tf_crop_and_resize " +
	"cubic_coeff_a exclude_outside extrapolation_value keep_aspect_ratio_policy=stretch|not_larger|not_smaller " +
	"mode=nearest|linear|cubic nearest_mode=round_prefer_floor|round_prefer_ceil|floor|ceil"

// rational is an exact number with value semantics.
type rational struct{ *big.Rat }

func fraction(a, b int) rational { return rational{big.NewRat(int64(a), int64(b))} }
func integer(a int) rational     { return fraction(a, 1) }

func (a rational) plus(b rational) rational  { return rational{new(big.Rat).Add(a.Rat, b.Rat)} }
func (a rational) minus(b rational) rational { return rational{new(big.Rat).Sub(a.Rat, b.Rat)} }
func (a rational) times(b rational) rational { return rational{new(big.Rat).Mul(a.Rat, b.Rat)} }
func (a rational) over(b rational) rational  { return rational{new(big.Rat).Quo(a.Rat, b.Rat)} }
func (a rational) below(b rational) bool     { return a.Cmp(b.Rat) < 0 }
func (a rational) float() float64            { return fromRational(a.Rat).v }

func (a rational) floor() int { return int(new(big.Int).Div(a.Num(), a.Denom()).Int64()) }

// rationals is the elements of a constant that holds settings.
func rationals(t *tensor) []rational {
	list := make([]rational, t.len())
	for i, v := range t.floats() {
		if t.errs != nil { // computed settings are what the runtime would hold
			v = float64(float32(v))
		}
		if math.Abs(v) > farthest {
			fail("the setting %v is out of range", v)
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
func (n *node) checkIdle(list []stretch) {
	copies := n.flag("antialias") || !slices.ContainsFunc(list, func(s stretch) bool { return s.to != s.from })
	for _, s := range list {
		if copies && s.to == s.from && s.from > 1 && !s.unscaled() {
			refuse("a scale of %.7g that leaves the length as it is, %s", s.scale.float(), disputed)
		}
	}
}

func upsample(n *node) *tensor {
	scales := vector(decode.Float32, attribute[[]float32](n, "scales", nil)...)
	if n.givenAsOperand("scales", 1) {
		scales = n.fixed(1)
	}
	x := n.in(0)
	for _, s := range n.byScales(count(x.rank()), scales) {
		nearest := "floor"
		if s.scale.below(integer(1)) {
			nearest = "ceil"
		}
		x = n.resizeAxis(x, s, "asymmetric", nearest)
	}
	return x
}

func resize(n *node) *tensor {
	if n.opset < 11 {
		return upsample(n)
	}
	x, mapping := n.in(0), n.text("coordinate_transformation_mode", "half_pixel")
	axes := distinctAxes(n.ints("axes", count(x.rank())), x.rank())
	given := func(i int) bool { return n.optional(i) != nil && n.in(i).len() > 0 }
	var stretches []stretch
	switch {
	case given(2) == given(3):
		fail("it needs either scales or sizes")
	case given(3):
		stretches = n.bySizes(axes, n.fixed(3).reshaped(len(axes)).ints())
	case mapping == "tf_crop_and_resize":
		refuse("tf_crop_and_resize with scales")
	default:
		stretches = n.byScales(axes, n.fixed(2))
	}
	for i, s := range stretches {
		if mapping == "tf_crop_and_resize" {
			region := rationals(n.fixed(1).reshaped(2 * len(axes)))
			s.start, s.end = region[i], region[len(axes)+i]
			whole := s.start.Sign() == 0 && s.end.Cmp(integer(1).Rat) == 0
			if s.to == s.from && !whole {
				refuse("a crop that leaves the length as it is, %s", disputed)
			}
		}
		x = n.resizeAxis(x, s, mapping, n.text("nearest_mode", "round_prefer_floor"))
	}
	return x
}

// byScales finds the new lengths in float32, as runtimes do: 10 times a stored 0.7 is 7.
func (n *node) byScales(axes []int, scales *tensor) (list []stretch) {
	for i, scale := range rationals(scales.reshaped(len(axes))) {
		if scale.Sign() <= 0 {
			fail("a scale is not positive")
		}
		from := n.in(0).shape[axes[i]]
		list = append(list, stretch{axis: axes[i], from: from, to: int(float32(from) * float32(scale.float())), scale: scale})
	}
	n.checkIdle(list)
	return list
}

func (n *node) bySizes(axes, sizes []int) (list []stretch) {
	for i, a := range axes {
		from := n.in(0).shape[a]
		if from == 0 || sizes[i] < 1 {
			fail("shape %v cannot be resized to %v", n.in(0).shape, sizes)
		}
		list = append(list, stretch{axis: a, from: from, to: sizes[i], scale: fraction(sizes[i], from)})
	}
	policy := n.text("keep_aspect_ratio_policy", "stretch")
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
	n.checkIdle(list)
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
	weight number
}

func (n *node) resizeAxis(x *tensor, s stretch, mapping, nearestMode string) *tensor {
	const effort = 64 // a rational's cost, in elements
	crop := mapping == "tf_crop_and_resize"
	if !crop && s.to == s.from && s.unscaled() {
		return x
	}
	n.reserve(max(s.to, s.from), effort)
	mode := n.text("mode", "nearest")
	shares, nearest := make([][]share, s.to), make([]int, s.to)
	for i := range shares {
		switch at := s.source(i, mapping); {
		case crop && (at.Sign() < 0 || integer(s.from-1).below(at)):
			shares[i], nearest[i] = []share{{s.from, exact(1)}}, s.from
		case mode == "nearest":
			nearest[i] = max(0, min(nearestTo(at.float(), nearestMode), s.from-1))
		default:
			shares[i] = n.interpolate(s, at, mode)
		}
	}
	outside := n.real("extrapolation_value", 0)
	if mode == "nearest" {
		return n.takeOrFill(x, s.axis, nearest, outside)
	}
	if crop {
		x = n.takeOrFill(x, s.axis, count(s.from+1), outside)
	}
	shape, inner, widest := with(x.shape, s.axis, s.to), product(x.shape[s.axis+1:]), 0
	for _, list := range shares {
		widest = max(widest, len(list))
	}
	return n.mix(x, shape, widest, func(add func(int, int, number)) {
		for i := range product(shape) {
			for _, term := range shares[i/inner%s.to] {
				add(i, (i/inner/s.to*x.shape[s.axis]+term.input)*inner+i%inner, term.weight)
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
func (n *node) interpolate(s stretch, at rational, mode string) (shares []share) {
	radius, filter := integer(1), triangle
	if mode == "cubic" {
		radius, filter = integer(2), cubic(rationals(n.real("cubic_coeff_a", -0.75))[0])
	}
	narrowing := integer(1)
	if n.flag("antialias") && s.scale.below(narrowing) {
		narrowing = s.scale
	}
	radius = radius.over(narrowing)
	var inputs []int
	var weights []rational
	sum := integer(0)
	for i, last := at.minus(radius).floor()+1, at.plus(radius).floor(); i <= last; i++ {
		input := max(0, min(i, s.from-1))
		if input != i && n.flag("exclude_outside") {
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
		fail("an output has no input to take its value from")
	}
	if !n.flag("antialias") && !n.flag("exclude_outside") { // the weights are then taken as they are rounded
		sum = integer(1)
	}
	for i, input := range inputs {
		shares = append(shares, share{input, fromRational(weights[i].over(sum).Rat)})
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
		if !finite(float64(w)) {
			fail("cubic_coeff_a is too large")
		}
		return rational{new(big.Rat).SetFloat64(float64(w))}
	}
}
