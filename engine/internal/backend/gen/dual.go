package main

// The kernels of back-substitution. Each replaces the coefficient s of a neuron's result by the
// coefficient of its argument, and adds what that costs to sum. It adds to err the magnitudes of
// the terms involved, times unit, which bounds its own rounding. A NaN or an infinity that max or
// min would drop still reaches err, so such a lane proves nothing.

// tiny keeps a quotient finite, and covers the underflow of a coefficient.
const tiny = 1e-30

type account struct {
	k        *kernel
	sum, err place
	unit     value
}

func (k *kernel) account() account {
	return account{k, k.perLane("sum"), k.perLane("err"), k.scalar("unit")}
}

func (a account) charge(term, size value) {
	a.sum.increase(term)
	a.err.increase(a.k.mul(a.unit, size))
}

// reluRange is a ReLU whose argument lies in [l, u].
type reluRange struct {
	k    *kernel
	l, u value
}

// unstable is positive where the range has both signs.
func (r reluRange) unstable() value { return r.k.min(r.k.neg(r.l), r.u) }

func (r reluRange) chord() value {
	k := r.k
	return k.ifLess(r.l, k.num(0), k.div(k.relu(r.u), k.max(k.sub(r.u, r.l), k.num(tiny))), k.num(1))
}

// leastArea is DeepPoly's lower slope.
func (r reluRange) leastArea() value {
	return r.k.ifPositive(r.k.add(r.l, r.u), r.k.num(1), r.k.num(0))
}

// below is positive where s·relu is bounded through a line under the kink rather than the chord.
func (r reluRange) below(s value) value { return r.k.min(r.unstable(), r.k.neg(s)) }

// substitute charges the largest value of s·relu(z) - λ·z, which is valid for any λ.
func (r reluRange) substitute(s, lambda value, a account) {
	a.charge(r.cost(s, lambda))
}

// cost is that largest value, and the magnitude of its terms.
func (r reluRange) cost(s, lambda value) (g, size value) {
	k := r.k
	top := k.relu(r.u)
	g = k.max(k.sub(k.mul(s, k.relu(r.l)), k.mul(lambda, r.l)), k.sub(k.mul(s, top), k.mul(lambda, r.u)))
	return k.ifPositive(r.unstable(), k.relu(g), g), k.add(k.mul(k.abs(s), top), k.mul(k.abs(lambda), k.magnitude(r.l, r.u)))
}

// hull is the slopes, or the offsets, of three lines below a function and three above it.
type hull [6]place

func (k *kernel) hull(name string) (h hull) {
	for i := range h {
		h[i] = k.matrix(name + string(rune('0'+i)))
	}
	return h
}

// pick returns the middle line on the side that s needs, and the neighbour on the side of t.
func (h hull) pick(s, t value) (middle, end value) {
	k := h[0].k
	side := func(i int) value { return k.ifPositive(s, h[3+i].get(), h[i].get()) }
	return side(1), k.ifLess(t, k.num(0), side(0), side(2))
}

// towardEnds maps α in [0, 1] to [-1, 1], where 0 is the middle line.
func (k *kernel) towardEnds(alpha value) value { return k.sub(k.add(alpha, alpha), k.num(1)) }

// mcCormick returns the coefficients of a and b in a mixture of the two planes that bound s·a·b.
func (k *kernel) mcCormick(s, alpha, la, ua, lb, ub value) (ofA, ofB value) {
	return k.mix(lb, ub, alpha), k.ifPositive(s, k.mix(ua, la, alpha), k.mix(la, ua, alpha))
}

func dualKernels() []*kernel {
	return []*kernel{
		define("Charge", "adds the biases weighted by v to sum, and the slack weighted by |v| to err.", func(k *kernel) {
			x, bias, slack := k.matrix("v").get(), k.perRow("bias"), k.perRow("slack")
			k.perLane("sum").increase(k.mul(x, bias.get()))
			k.perLane("err").increase(k.mul(k.abs(x), slack.get()))
		}),
		define("ChargeLanes", "is Charge with a slack for each lane.", func(k *kernel) {
			x, bias, slack := k.matrix("v").get(), k.perRow("bias"), k.matrix("slack")
			k.perLane("sum").increase(k.mul(x, bias.get()))
			k.perLane("err").increase(k.mul(k.abs(x), slack.get()))
		}),
		define("BoxMax", "charges the largest value of v·x in the box.", func(k *kernel) {
			x, l, u := k.matrix("v").get(), k.matrix("lo").get(), k.matrix("hi").get()
			k.account().charge(k.max(k.mul(x, l), k.mul(x, u)), k.mul(k.abs(x), k.magnitude(l, u)))
		}),
		define("ReLUPlain", "substitutes DeepPoly's lines for ReLU.", func(k *kernel) {
			v := k.matrix("v")
			s, r := v.get(), reluRange{k, k.matrix("lo").get(), k.matrix("hi").get()}
			lambda := k.mul(s, k.ifPositive(r.below(s), r.leastArea(), r.chord()))
			v.set(lambda)
			r.substitute(s, lambda, k.account())
		}),
		define("ReLUStart", "sets alpha to DeepPoly's choice.", func(k *kernel) {
			k.matrix("alpha").set(reluRange{k, k.matrix("lo").get(), k.matrix("hi").get()}.leastArea())
		}),
		define("ReLUBack", "substitutes the lines given by alpha and delta for ReLU. It keeps the\ncoefficients in coef, and adds their magnitudes to mass.", func(k *kernel) {
			v := k.matrix("v")
			s := v.get()
			k.matrix("coef").set(s)
			r := reluRange{k, k.matrix("lo").get(), k.matrix("hi").get()}
			slope := k.ifPositive(r.below(s), k.matrix("alpha").get(), r.chord())
			lambda := k.add(k.mul(s, slope), k.matrix("delta").get())
			v.set(lambda)
			k.perLane("mass").increase(k.abs(s))
			r.substitute(s, lambda, k.account())
		}),
		define("CurveBack", "is ReLUBack for a function enclosed by three lines below and three above.", func(k *kernel) {
			v := k.matrix("v")
			s := v.get()
			k.matrix("coef").set(s)
			l, u := k.matrix("lo").get(), k.matrix("hi").get()
			t, delta := k.towardEnds(k.matrix("alpha").get()), k.matrix("delta").get()
			middle, end := k.hull("slope").pick(s, t)
			v.set(k.add(k.mul(s, k.mix(middle, end, k.abs(t))), delta))
			size := k.mul(k.add(k.mul(k.abs(s), k.add(k.abs(middle), k.abs(end))), k.add(k.abs(delta), k.num(tiny))), k.magnitude(l, u))
			middle, end = k.hull("offset").pick(s, t)
			size = k.add(size, k.mul(k.abs(s), k.add(k.abs(middle), k.abs(end))))
			k.perLane("mass").increase(k.abs(s))
			k.account().charge(k.sub(k.mul(s, k.mix(middle, end, k.abs(t))), k.min(k.mul(delta, l), k.mul(delta, u))), size)
		}),
		define("ProductBack", "substitutes a plane for the product of the rows A and B. What is left is\nbilinear, so it is largest at a corner.", func(k *kernel) {
			v, lo, hi := k.matrix("v"), k.matrix("lo"), k.matrix("hi")
			s := v.get()
			k.matrix("coef").set(s)
			la, ua, lb, ub := lo.a().get(), hi.a().get(), lo.b().get(), hi.b().get()
			ofA, ofB := k.mcCormick(s, k.matrix("alpha").get(), la, ua, lb, ub)
			ofA, ofB = k.mul(s, ofA), k.mul(s, ofB)
			v.a().increase(ofA)
			v.b().increase(ofB)
			edge := func(a value) value {
				slope := k.sub(k.mul(s, a), ofB)
				return k.sub(k.max(k.mul(slope, lb), k.mul(slope, ub)), k.mul(ofA, a))
			}
			ma, mb := k.magnitude(la, ua), k.magnitude(lb, ub)
			size := k.add(k.mul(k.mul(k.mul(k.abs(s), k.num(3)), ma), mb), k.mul(k.add(ma, mb), k.num(tiny)))
			k.account().charge(k.max(edge(la), edge(ua)), size)
		}),
	}
}
