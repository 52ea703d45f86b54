package main

// A factor of a product has no lines of its own, but it has a range. So it can be split, and a
// multiplier δ then holds it to its half.

func factorKernels() []*kernel {
	return []*kernel{
		define("FactorBack", "is ReLUBack for the identity.", func(k *kernel) {
			v := k.matrix("v")
			s := v.get()
			k.matrix("coef").set(s)
			l, u, delta := k.matrix("lo").get(), k.matrix("hi").get(), k.matrix("delta").get()
			v.set(k.add(s, delta))
			k.perLane("mass").increase(k.abs(s))
			moved := k.abs(delta)
			size := k.mul(k.add(k.abs(s), moved), k.magnitude(l, u))
			cost := k.neg(k.min(k.mul(delta, l), k.mul(delta, u)))
			k.account().charge(k.ifPositive(moved, cost, moved), k.ifPositive(moved, size, moved))
		}),
		define("FactorStep", "improves the multipliers of FactorBack.", func(k *kernel) {
			z, s := k.matrix("v").get(), k.matrix("coef").get()
			l, u := k.matrix("lo").get(), k.matrix("hi").get()
			k.adam().stepDelta(s, z, l, u)
		}),
		define("FactorScore", "adds a share of each product's largest error to the scores of both its factors.\nOne that is as good as fixed makes no error.", func(k *kernel) {
			score, lo, hi := k.matrix("score"), k.matrix("lo"), k.matrix("hi")
			width := func(l, u value) value {
				fixed := k.add(k.mul(k.num(1e-4), k.magnitude(l, u)), k.num(1e-14))
				return k.relu(k.sub(k.sub(u, l), fixed))
			}
			area := k.mul(width(lo.a().get(), hi.a().get()), width(lo.b().get(), hi.b().get()))
			rating := k.mul(k.mul(k.abs(k.matrix("coef").get()), area), k.scalar("share"))
			score.a().increase(rating)
			score.b().increase(rating)
		}),
	}
}
