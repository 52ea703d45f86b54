package main

import "math"

// The kernels that carry bounds forward. A value is enclosed twice: by a box, and by a linear form
// in the inputs with a radius around it. An activation is enclosed by its range, and by
// factor·z + shift ± gap. Each result is widened by unit times the magnitudes that went into it.

// capped makes a magnitude above limit infinite, which keeps the effect of underflow bounded.
func (k *kernel) capped(x, limit value) value { return k.ifLess(x, limit, x, k.num(math.Inf(1))) }

func forwardKernels() []*kernel {
	return []*kernel{
		define("AddAbs", "adds the magnitudes of src to dst.", func(k *kernel) {
			k.matrix("dst").increase(k.abs(k.matrix("src").get()))
		}),
		define("Enclose", "narrows [lo, hi] to mid ± rad. A NaN narrows nothing.", func(k *kernel) {
			lo, hi, m, r := k.matrix("lo"), k.matrix("hi"), k.matrix("mid").get(), k.matrix("rad").get()
			r = k.add(r, k.mul(k.scalar("unit"), k.add(r, k.abs(m))))
			lo.set(k.max(k.sub(m, r), lo.get()))
			hi.set(k.min(k.add(m, r), hi.get()))
		}),
		define("SealBox", "turns a range, held in mid and rad, into its centre and radius, and sets\nsize to its magnitude times backward.", func(k *kernel) {
			mid, rad, size := k.matrix("mid"), k.matrix("rad"), k.matrix("size")
			unit, backward := k.scalar("unit"), k.scalar("backward")
			l, u := mid.get(), rad.get()
			m := k.capped(k.magnitude(l, u), k.scalar("limit"))
			size.set(k.mul(m, backward))
			mid.set(k.mul(k.add(l, u), k.num(0.5)))
			rad.set(k.add(k.mul(k.sub(u, l), k.num(0.5)), k.mul(unit, m)))
		}),
		define("SealForm", "runs the centre and radius of a linear form through an activation. spread\nis the form's whole radius before it.", func(k *kernel) {
			mid, rad, spread := k.matrix("mid"), k.matrix("rad"), k.matrix("spread").get()
			factor, shift, gap := k.matrix("factor").get(), k.matrix("shift").get(), k.matrix("gap").get()
			m := mid.get()
			size := k.add(k.mul(k.abs(factor), k.add(k.abs(m), spread)), k.add(k.abs(shift), gap))
			mid.set(k.add(k.mul(factor, m), shift))
			unit := k.scalar("unit")
			rad.set(k.add(k.add(k.mul(k.abs(factor), rad.get()), gap), k.mul(unit, k.capped(size, k.scalar("limit")))))
		}),
		define("ReLURange", "writes the range of ReLU to outLo and outHi.", func(k *kernel) {
			outLo, outHi := k.matrix("outLo"), k.matrix("outHi")
			outLo.set(k.relu(k.matrix("lo").get()))
			outHi.set(k.relu(k.matrix("hi").get()))
		}),
		define("ReLUBand", "encloses ReLU between its chord and the parallel through the kink.", func(k *kernel) {
			factor, shift, gap := k.matrix("factor"), k.matrix("shift"), k.matrix("gap")
			r := reluRange{k, k.matrix("lo").get(), k.matrix("hi").get()}
			chord := r.chord()
			factor.set(chord)
			worst := k.max(k.neg(k.mul(chord, r.l)), k.sub(r.u, k.mul(chord, r.u)))
			half := k.ifPositive(r.unstable(), k.add(k.mul(worst, k.num(0.5)), k.mul(k.scalar("unit"), k.sub(r.u, r.l))), k.num(0))
			shift.set(half)
			gap.set(half)
		}),
		define("ProductRange", "narrows the range of a product by those of the rows A and B.", func(k *kernel) {
			lo, hi := k.matrix("lo"), k.matrix("hi")
			la, ua, lb, ub := lo.a().get(), hi.a().get(), lo.b().get(), hi.b().get()
			unit := k.scalar("unit")
			margin := k.add(k.mul(unit, k.mul(k.magnitude(la, ua), k.magnitude(lb, ub))), k.scalar("least"))
			p, q, r, s := k.mul(la, lb), k.mul(la, ub), k.mul(ua, lb), k.mul(ua, ub)
			lo.set(k.max(k.sub(k.min(k.min(p, q), k.min(r, s)), margin), lo.get()))
			hi.set(k.min(k.add(k.max(k.max(p, q), k.max(r, s)), margin), hi.get()))
		}),
		define("ProductForm", "applies the tangent plane at the centres of the rows A and B to one\ncoefficient of their linear forms.", func(k *kernel) {
			v, centre := k.matrix("v"), k.matrix("centre")
			v.set(k.add(k.mul(centre.b().get(), v.a().get()), k.mul(centre.a().get(), v.b().get())))
		}),
		define("ProductBand", "gives the centre and radius that go with ProductForm. centre ± reach is\neach operand's range, and spread its form's whole radius.", func(k *kernel) {
			mid, rad, spread, centre, reach := k.matrix("mid"), k.matrix("rad"), k.matrix("spread"), k.matrix("centre"), k.matrix("reach")
			ca, cb, ma, mb := centre.a().get(), centre.b().get(), mid.a().get(), mid.b().get()
			mid.set(k.add(k.mul(cb, k.sub(ma, ca)), k.mul(ca, mb)))
			ca, cb = k.abs(ca), k.abs(cb)
			size := k.add(k.mul(cb, k.add(k.add(k.abs(ma), ca), spread.a().get())), k.mul(ca, k.add(k.abs(mb), spread.b().get())))
			r := k.add(k.add(k.mul(cb, rad.a().get()), k.mul(ca, rad.b().get())), k.mul(reach.a().get(), reach.b().get()))
			unit := k.scalar("unit")
			rad.set(k.add(k.add(r, k.mul(unit, k.capped(k.add(size, r), k.scalar("limit")))), k.scalar("least")))
		}),
		define("ProductGap", "writes the largest error of that tangent plane.", func(k *kernel) {
			gap, reach := k.matrix("gap"), k.matrix("reach")
			gap.set(k.mul(reach.a().get(), reach.b().get()))
		}),
	}
}
