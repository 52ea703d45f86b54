package main

// The gradient of a bound needs no differentiation: run the corner that attains it forward
// through the chosen lines. These kernels do that and take an Adam step on the way.

// adam holds the step size and how much of each running mean a new gradient replaces.
type adam struct {
	k                   *kernel
	rate, first, second value
}

func (k *kernel) adam() adam {
	return adam{k, k.scalar("rate"), k.scalar("first"), k.scalar("second")}
}

// step updates the moments of a parameter, and returns the amount to subtract from it.
func (a adam) step(name string, gradient value) value {
	return a.move(a.k.matrix(name+"Mean"), a.k.matrix(name+"Square"), gradient)
}

// move is step, for moments that are kept in some given places.
func (a adam) move(mean, square place, gradient value) value {
	k := a.k
	m := k.mix(mean.get(), gradient, a.first)
	mean.set(m)
	v := k.mix(square.get(), k.mul(gradient, gradient), a.second)
	square.set(v)
	return k.mul(k.mul(a.rate, m), k.rsqrt(v))
}

func (a adam) stepAlpha(alpha place, gradient value) {
	k := a.k
	alpha.set(k.clamp(k.sub(alpha.get(), a.step("alpha", gradient)), k.num(0), k.num(1)))
}

// stepDelta moves the multiplier that holds z to [l, u]. It moves in proportion to the neuron's
// coefficient plus a share of the layer's, and stops at 0 rather than change sign.
func (a adam) stepDelta(s, z, l, u value) {
	k := a.k
	delta := k.matrix("delta")
	d := delta.get()
	held := k.ifPositive(d, l, k.ifLess(d, k.num(0), u, k.clamp(z, l, u)))
	move := a.step("delta", k.sub(z, held))
	scale := k.add(k.mul(k.scalar("own"), k.abs(s)), k.mul(k.scalar("share"), k.perLane("mass").get()))
	next := k.sub(d, k.mul(scale, move))
	delta.set(k.ifLess(k.mul(next, d), k.num(0), k.num(0), next))
}

// track keeps a running mean of z, which approaches the solution of the linear relaxation.
func (k *kernel) track(z value) {
	mean := k.matrix("primal")
	mean.set(k.mix(mean.get(), z, k.scalar("weight")))
}

func gradientKernels() []*kernel {
	return []*kernel{
		define("Corner", "replaces the coefficients v by the corner of the box that they favour.", func(k *kernel) {
			v := k.matrix("v")
			l := k.matrix("lo").get()
			v.set(k.ifPositive(v.get(), k.matrix("hi").get(), l))
		}),
		define("ReLUStep", "runs v through the lines of ReLUBack, and improves them.", func(k *kernel) {
			v := k.matrix("v")
			z, s := v.get(), k.matrix("coef").get()
			r, alpha := reluRange{k, k.matrix("lo").get(), k.matrix("hi").get()}, k.matrix("alpha")
			below := r.below(s)
			v.set(k.ifPositive(below, k.mul(alpha.get(), z), k.mul(r.chord(), k.sub(z, k.min(r.l, k.num(0))))))
			k.track(z)
			a := k.adam()
			a.stepAlpha(alpha, k.ifPositive(below, k.mul(s, z), k.num(0)))
			a.stepDelta(s, z, r.l, r.u)
		}),
		define("CurveStep", "runs v through the lines of CurveBack, and improves them.", func(k *kernel) {
			v := k.matrix("v")
			z, s := v.get(), k.matrix("coef").get()
			lo, hi, alpha := k.matrix("lo"), k.matrix("hi"), k.matrix("alpha")
			t := k.towardEnds(alpha.get())
			middleSlope, endSlope := k.hull("slope").pick(s, t)
			middleOffset, endOffset := k.hull("offset").pick(s, t)
			middle, end := k.add(k.mul(middleSlope, z), middleOffset), k.add(k.mul(endSlope, z), endOffset)
			v.set(k.mix(middle, end, k.abs(t)))
			gradient := k.mul(s, k.sub(end, middle))
			k.track(z)
			a := k.adam()
			a.stepAlpha(alpha, k.ifLess(t, k.num(0), k.neg(gradient), gradient))
			a.stepDelta(s, z, lo.get(), hi.get())
		}),
		define("ProductStep", "runs v through the planes of ProductBack, and improves them.", func(k *kernel) {
			v, s, lo, hi, alpha := k.matrix("v"), k.matrix("coef").get(), k.matrix("lo"), k.matrix("hi"), k.matrix("alpha")
			a, b, la, ua := v.a().get(), v.b().get(), lo.a().get(), hi.a().get()
			plane := func(atA, atB value) value { return k.add(k.mul(atB, k.sub(a, atA)), k.mul(atA, b)) }
			first, second := plane(k.ifPositive(s, ua, la), lo.b().get()), plane(k.ifPositive(s, la, ua), hi.b().get())
			v.set(k.mix(first, second, alpha.get()))
			k.adam().stepAlpha(alpha, k.mul(s, k.sub(second, first)))
		}),
		define("ReLUScore", "rates splitting each ReLU: its coefficient times the chord's error at the\nprimal point, plus a share of its largest error. Other unstable ReLUs rate barely above 0.", func(k *kernel) {
			score, s := k.matrix("score"), k.matrix("coef").get()
			r := reluRange{k, k.matrix("lo").get(), k.matrix("hi").get()}
			z, chord := k.clamp(k.matrix("primal").get(), r.l, r.u), r.chord()
			worst := k.neg(k.mul(chord, r.l))
			gap := k.sub(k.add(k.mul(chord, z), worst), k.relu(z))
			rating := k.ifPositive(s, k.mul(s, k.add(gap, k.mul(k.scalar("share"), worst))), k.mul(k.mul(s, worst), k.num(-1e-3)))
			score.set(k.ifPositive(r.unstable(), k.max(rating, k.num(tiny)), k.num(0)))
		}),
		define("CurveScore", "rates splitting each neuron: its coefficient times the distance between\nthe lines given, halfway between the primal point and the middle of its range.", func(k *kernel) {
			score, s := k.matrix("score"), k.matrix("coef").get()
			l, u := k.matrix("lo").get(), k.matrix("hi").get()
			z := k.mix(k.clamp(k.matrix("primal").get(), l, u), k.mix(l, u, k.num(0.5)), k.num(0.5))
			line := func(side string) value {
				return k.add(k.mul(k.matrix(side+"Slope").get(), z), k.matrix(side+"Offset").get())
			}
			score.set(k.mul(k.abs(s), k.sub(line("above"), line("below"))))
		}),
		define("Blame", "shares out each neuron's error, weighted by its coefficient, in the proportion\nthat one generator has of the generators' total reach.", func(k *kernel) {
			cost := k.abs(k.mul(k.matrix("coef").get(), k.matrix("gap").get()))
			share := k.div(k.abs(k.matrix("generator").get()), k.add(k.matrix("reach").get(), k.num(tiny)))
			k.perLane("blame").increase(k.mul(cost, share))
		}),
	}
}
