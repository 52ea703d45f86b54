package lower

import (
	"deepmip/engine/internal/model/relax"
)

// This file holds the Lp family and the rarer normalisations.

// magnitudes is |x|^p.
func (b *builder) magnitudes(x *tensor, p int) *tensor {
	if p%2 != 0 {
		x = b.abs(x)
	}
	return b.power(x, float64(p))
}

// root is the pth root. Where 1/p is not a float64, the exponent is off by far less than any rounding.
func (b *builder) root(x *tensor, p int) *tensor {
	if p&(p-1) == 0 {
		return b.power(x, 1/float64(p))
	}
	// x^(1/p) over x^fl(1/p) is within 2⁻⁵⁴·|log x| of 1, and |log x| is below 745.
	return b.mul(b.power(x, 1/float64(p)), scalar(number{v: 1, err: 0x1p-44}))
}

// order is the attribute p.
func (n *node) order() int {
	const highest = 64
	p := n.int("p", 2)
	if p < 1 || p > highest {
		refuse("p=%d", p)
	}
	return p
}

func (n *node) normP(b *builder, rows *tensor) *tensor {
	return b.root(b.total(b.magnitudes(rows, n.order())), n.order())
}

func globalLpPool(n *node) *tensor { return globalPool(n.normP)(n) }

func lpPool(n *node) *tensor {
	x, windows, shape, kernel := n.pooling()
	plane, pixels := product(x.shape[2:]), product(shape[2:])
	return n.root(n.mix(n.magnitudes(x, n.order()), shape, kernel, func(add func(int, int, number)) {
		for channel := range shape[0] * shape[1] {
			eachPixel(windows, func(pixel int, _ []int, taps []tap) {
				for _, t := range taps {
					add(channel*pixels+pixel, channel*plane+t.input, exact(1))
				}
			})
		}
	}), n.order())
}

func lpNormalization(n *node) *tensor {
	x := n.in(0)
	return n.overRows(x, []int{axis(n.int("axis", -1), x.rank())}, func(rows *tensor) *tensor {
		return n.divideUnlessZero(rows, n.normP(n.builder, rows))
	})
}

func localResponseNormalization(n *node) *tensor {
	x, size := n.ranked(0, 2), n.positive("size")
	return n.overRows(x, []int{1}, func(rows *tensor) *tensor {
		channels := rows.shape[1]
		sums := n.mix(n.power(rows, 2), rows.shape, min(size, channels), func(add func(int, int, number)) {
			for i := range rows.len() {
				own := i % channels
				for c := max(0, own-(size-1)/2); c <= min(channels-1, own+size/2); c++ {
					add(i, i-own+c, exact(1))
				}
			}
		})
		base := n.scaleShift(sums, n.div(n.real("alpha", 1e-4), literal(float64(size))), n.real("bias", 1))
		return n.mul(rows, n.pow(base, n.neg(n.real("beta", 0.75))))
	})
}

func meanVarianceNormalization(n *node) *tensor {
	x := n.in(0)
	axes := n.ints("axes", []int{0, 2, 3})
	if len(axes) == 0 {
		axes = count(x.rank())
	}
	return n.overRows(x, distinctAxes(axes, x.rank()), func(rows *tensor) *tensor {
		centred := n.sub(rows, n.average(rows))
		deviation := n.apply(relax.Sqrt, n.average(n.power(centred, 2)))
		if n.depart("without its epsilon") {
			return n.div(centred, deviation)
		}
		return n.div(centred, n.add(deviation, n.real("epsilon", 1e-9)))
	})
}
