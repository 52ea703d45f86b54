package lower

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
)

// tensor is computed, constant, or one of several by case. Its elements are in row-major order, and
// are never changed once it is made.
type tensor struct {
	shape []int
	kind  decode.Type // Undefined for a constant that a lowering brings in
	whole bool        // the type is floating, but every element is known to be an integer

	values []graph.Value // not nil if computed

	data   []float64      // a constant's elements, once unpacked
	errs   []float64      // how far each may be from the truth; nil if all are exact
	packed *decode.Tensor // a constant that is still in its file
	owner  *builder       // pays for unpacking it

	summands []summands // of each element, while a node folds this constant as a sum

	cases *cases // not nil if the tensor depends on a computed index; then it has no shape

	items []*tensor // of a sequence

	quantity *quantity // of a result of DequantizeLinear

	side *side // of a truth value, if it compares a tensor with a constant

	unbiased *graph.Affine // the layer that computes exactly these values, while one Add may set its bias
}

func (t *tensor) isComputed() bool { return t.values != nil }
func (t *tensor) isConstant() bool { return t.values == nil && t.cases == nil }
func (t *tensor) isWhole() bool    { return t.whole || t.isInteger() }
func (t *tensor) isInteger() bool  { return t.kind != decode.Undefined && !t.kind.IsFloat() }
func (t *tensor) rank() int        { return len(t.shape) }
func (t *tensor) len() int         { return product(t.shape) }

// holdsIntegers is isWhole, but also looks at the elements of a constant.
func (t *tensor) holdsIntegers() bool {
	return t.isWhole() || t.all(func(v float64) bool { return finite(v) && v == math.Trunc(v) }) && t.errs == nil
}

func product(shape []int) int { return graph.Port{Shape: shape}.Len() }

// reshaped is t with another shape of as many elements.
func (t *tensor) reshaped(shape ...int) *tensor {
	if n, err := decode.Count(shape, decode.MaxElements); err != nil || n != t.len() {
		fail("shape %v cannot become %v", t.shape, shape)
	}
	view := *t
	view.shape, view.unbiased = shape, nil
	return &view
}

// as is t with another element type.
func (t *tensor) as(kind decode.Type) *tensor {
	view := t.reshaped(t.shape...)
	if !kind.IsFloat() || !t.kind.IsFloat() {
		view.unpack() // the type decides how large integers are read
	}
	view.kind, view.whole = kind, t.isWhole()
	return view
}

// floats is the elements of a constant.
func (t *tensor) floats() []float64 {
	t.unpack()
	return t.data
}

func (t *tensor) unpack() {
	if t.packed == nil {
		return
	}
	t.owner.spend(weightCost, t.len())
	t.data = make([]float64, t.len())
	t.read(t.data, 0)
	if t.packed = nil; t.kind.IsFloat() {
		return
	}
	for i, v := range t.data {
		if math.Abs(v) >= 1<<53 {
			t.set(i, number{v, math.Abs(v) * 0x1p-53})
		}
	}
}

// read copies elements of a constant from the one at start, without unpacking the others. It
// reports whether all are finite, and fails on NaN.
func (t *tensor) read(dst []float64, start int) bool {
	if t.packed == nil {
		copy(dst, t.data[start:])
		return !slices.ContainsFunc(dst, func(v float64) bool { return !finite(v) })
	}
	t.owner.poll()
	if t.packed.Type.Size() == 0 {
		refuse("element type %v, of tensor %q,", t.packed.Type, t.packed.Name)
	}
	if t.packed.Read(dst, start) {
		return true
	}
	if i := slices.IndexFunc(dst, math.IsNaN); i >= 0 {
		fail("tensor %q holds NaN at position %d", t.packed.Name, start+i)
	}
	return false
}

// at is one element of a constant.
func (t *tensor) at(i int) number {
	if t.unpack(); t.errs == nil {
		return exact(t.data[i])
	}
	return number{t.data[i], t.errs[i]}
}

// set stores an element of a constant that is being made.
func (t *tensor) set(i int, x number) {
	if t.data[i] = x.v; x.err != 0 && t.errs == nil {
		t.errs = make([]float64, len(t.data))
	}
	if t.errs != nil {
		t.errs[i] = x.err
	}
}

// all reports whether t is a constant whose elements all pass a test.
func (t *tensor) all(test func(float64) bool) bool {
	return t.isConstant() && !slices.ContainsFunc(t.floats(), func(v float64) bool { return !test(v) })
}

// is reports whether every element of t is exactly v.
func (t *tensor) is(v float64) bool {
	return t.all(func(x float64) bool { return x == v }) && t.errs == nil
}

// farthest stands for any integer larger in size. No axis is nearly as long, and sums and products
// with a length do not overflow.
const farthest = 1 << 31

// ints is the elements of a constant that holds lengths, axes or indices.
func (t *tensor) ints() []int {
	list := make([]int, t.len())
	for i := range list {
		x := t.at(i)
		if math.Abs(x.v)-x.err < farthest && (x.err != 0 || x.v != math.Trunc(x.v)) {
			fail("%v stands where an integer is needed", x.v)
		}
		list[i] = int(max(-farthest, min(x.v, farthest)))
	}
	return list
}

// scalar is an untyped constant with no axes.
func scalar(x number) *tensor {
	t := &tensor{data: make([]float64, 1)}
	t.set(0, x)
	return t
}

// literal is the exact scalar v.
func literal(v float64) *tensor { return scalar(exact(v)) }

// vector is a constant with one axis.
func vector[T int | int64 | float32](kind decode.Type, elements ...T) *tensor {
	t := &tensor{shape: []int{len(elements)}, kind: kind, data: make([]float64, len(elements))}
	for i, v := range elements {
		if t.data[i] = float64(v); t.data[i] != t.data[i] {
			fail("an attribute holds NaN")
		}
	}
	return t
}

// axis turns an axis that may count from the end into one that does not.
func axis(a, rank int) int {
	if a < -rank || a >= rank {
		fail("axis %d is outside a tensor of %d axes", a, rank)
	}
	return (a + rank) % rank
}

// distinctAxes applies axis to a list, in which none may repeat.
func distinctAxes(list []int, rank int) []int {
	var axes []int
	for _, a := range list {
		if a = axis(a, rank); slices.Contains(axes, a) {
			fail("axis %d is named twice", a)
		}
		axes = append(axes, a)
	}
	return axes
}

// count lists 0 to n-1.
func count(n int) []int { return sequence(0, 1, n) }

func sequence(start, step, n int) []int {
	list := make([]int, n)
	for i := range list {
		list[i] = start + i*step
	}
	return list
}

func repeat(v, n int) []int { return sequence(v, 0, n) }

// with is a copy of a shape with another length on one axis.
func with(shape []int, axis, length int) []int {
	shape = slices.Clone(shape)
	shape[axis] = length
	return shape
}
