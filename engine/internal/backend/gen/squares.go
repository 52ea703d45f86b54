package main

// The line (p + q)·z - p·q meets z² at p and q. With the ends of a range it is the chord, and with p = q it is
// a tangent, which lies below z² everywhere. So where a bound falls as a square grows, α may choose any tangent, and
// the best one loses nothing. No split of that square is needed.

// squareLine returns p and q for a coefficient s.
func (k *kernel) squareLine(s, l, u, alpha value) (p, q value) {
	t := k.mix(l, u, alpha)
	return k.ifPositive(s, l, t), k.ifPositive(s, u, t)
}

func squareKernels() []*kernel {
	return []*kernel{
		define("SquareBack", "is ReLUBack for a square.", func(k *kernel) {
			v := k.matrix("v")
			s := v.get()
			k.matrix("coef").set(s)
			l, u := k.matrix("lo").get(), k.matrix("hi").get()
			p, q := k.squareLine(s, l, u, k.matrix("alpha").get())
			delta, m := k.matrix("delta").get(), k.magnitude(l, u)
			v.set(k.add(k.mul(s, k.add(p, q)), delta))
			k.perLane("mass").increase(k.abs(s))
			size := k.mul(k.add(k.mul(k.mul(k.abs(s), k.num(4)), m), k.add(k.abs(delta), k.num(tiny))), m)
			k.account().charge(k.sub(k.neg(k.mul(k.mul(s, p), q)), k.min(k.mul(delta, l), k.mul(delta, u))), size)
		}),
		define("SquareStep", "runs v through the lines of SquareBack, and moves each tangent part of the way\nto its argument, as Frank and Wolfe would. Adam's steps leave gaps several times as large.", func(k *kernel) {
			v := k.matrix("v")
			z, s := v.get(), k.matrix("coef").get()
			l, u, alpha := k.matrix("lo").get(), k.matrix("hi").get(), k.matrix("alpha")
			p, q := k.squareLine(s, l, u, alpha.get())
			v.set(k.sub(k.mul(k.add(p, q), z), k.mul(p, q)))
			k.track(z)
			a := k.adam()
			touching := k.div(k.sub(z, l), k.max(k.sub(u, l), k.num(tiny)))
			alpha.set(k.clamp(k.mix(alpha.get(), touching, k.mul(a.rate, k.num(0.5))), k.num(0), k.num(1)))
			a.stepDelta(s, z, l, u)
		}),
		define("SquareScore", "rates splitting each square by the largest error of its chord. One that has a tangent\nrates barely above 0.", func(k *kernel) {
			score, s := k.matrix("score"), k.matrix("coef").get()
			width := k.sub(k.matrix("hi").get(), k.matrix("lo").get())
			worst := k.mul(s, k.mul(k.mul(width, width), k.num(0.25)))
			score.set(k.ifPositive(s, worst, k.mul(worst, k.num(-1e-3))))
		}),
	}
}
