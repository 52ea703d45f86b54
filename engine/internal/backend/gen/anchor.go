package main

// The kernels of anchored cuts; backsub/anchor.go has the method. A Link's Row is the ReLU's row in
// the plan, and its A the ReLU's number among those that have a form.

// anchored is a ReLU whose argument lies in [l, u], and at the anchor in [a, b].
type anchored struct {
	reluRange
	a, b value
}

func (k *kernel) anchored(at value) anchored {
	r := reluRange{k, k.matrix("lo").get(), k.matrix("hi").get()}
	end := func(name string) value { return k.clamp(k.add(at, k.perRow(name).a().get()), r.l, r.u) }
	return anchored{r, end("restLo"), end("restHi")}
}

func (r anchored) width() value { return r.k.max(r.k.sub(r.u, r.l), r.k.num(tiny)) }

// tilt is the slope of the chord of the distance from [a, b].
func (r anchored) tilt() value {
	k := r.k
	return k.div(k.sub(k.sub(r.u, r.b), k.sub(r.a, r.l)), r.width())
}

// far is that chord at z.
func (r anchored) far(z, tilt value) value {
	k := r.k
	return k.add(k.sub(r.a, r.l), k.mul(tilt, k.sub(z, r.l)))
}

// reach is the largest multiplier of the distance that leaves the cut above the ReLU at a and b.
func (r anchored) reach(tilt value) value {
	k := r.k
	chord, floor := r.chord(), k.mul(k.num(1e-4), r.width())
	ratio := func(z value) value {
		gap := k.sub(k.mul(chord, k.sub(z, r.l)), k.relu(z))
		return k.div(k.add(gap, floor), k.add(r.far(z, tilt), floor))
	}
	return k.clamp(k.min(ratio(r.a), ratio(r.b)), k.num(0), k.num(0.5))
}

func anchorKernels() []*kernel {
	return []*kernel{
		define("AnchorTilt", "follows ReLUBack. It takes back that kernel's charge, sets the multiplier eta\nof each cut for an anchor at which the form is guess, and tilts the line to suit it. Each of the\ntwo is a number from 0 to 255, which adding whole rounds, and code holds both.", func(k *kernel) {
			v := k.matrix("v")
			r := k.anchored(k.matrix("guess").a().get())
			s, tilt := k.matrix("coef").get(), r.tilt()
			reach := k.ifPositive(k.min(s, r.unstable()), r.reach(tilt), k.num(0))
			k.matrix("reach").a().set(reach)
			whole := k.scalar("whole")
			rounded := func(x value) value { return k.sub(k.add(x, whole), whole) }
			ofEta := rounded(k.mul(k.mul(reach, k.matrix("share").a().get()), k.num(510)))
			ofTilt := rounded(k.mul(k.add(tilt, k.num(1)), k.num(127.5)))
			k.matrix("code").a().set(k.add(k.mul(ofEta, k.num(256)), ofTilt))
			tilt = k.sub(k.mul(ofTilt, k.num(1/127.5)), k.num(1))
			eta := k.relu(k.mul(s, k.mul(ofEta, k.num(1.0/510))))
			k.matrix("eta").a().set(eta)
			before := v.get()
			lambda := k.sub(before, k.mul(eta, tilt))
			v.set(lambda)
			k.matrix("lambda").a().set(lambda)
			g, size := r.cost(s, before)
			k.account().charge(k.neg(g), size)
		}),
		define("AnchorInputs", "shrinks the inputs' coefficients by the pull of the cuts, which it raises to\ncover its rounding. It leaves the anchor's offset from the centre of the box.", func(k *kernel) {
			v, pull := k.matrix("v"), k.matrix("pull")
			x := v.get()
			q := k.add(k.mul(pull.get(), k.scalar("raise")), k.num(tiny))
			side := k.clamp(k.mul(k.div(x, q), k.num(1-0x1p-16)), k.num(-1), k.num(1)) // v keeps its sign, for the attack
			v.set(k.sub(x, k.mul(side, q)))
			centre, radius := k.perRow("centre").get(), k.perRow("radius").get()
			k.matrix("side").set(side)
			k.matrix("anchor").set(k.mul(side, radius))
			size := k.mul(k.add(k.abs(x), k.add(q, q)), k.add(k.abs(centre), radius))
			k.account().charge(k.mul(q, k.add(radius, k.mul(side, centre))), size)
		}),
		define("AnchorCharge", "charges the largest value of s·relu(z) - λ·z - η·distance(z, [a, b]).", func(k *kernel) {
			r := k.anchored(k.matrix("at").a().get())
			s, lambda, eta := k.matrix("coef").get(), k.matrix("lambda").a().get(), k.matrix("eta").a().get()
			inside := func(z value) value { return k.sub(k.mul(s, k.relu(z)), k.mul(lambda, z)) }
			anywhere := func(z value) value {
				return k.sub(inside(z), k.mul(eta, k.relu(k.max(k.sub(r.a, z), k.sub(z, r.b)))))
			}
			g := k.max(anywhere(r.l), anywhere(r.u))
			g = k.max(g, k.max(inside(r.a), inside(r.b)))
			g = k.max(g, anywhere(k.clamp(k.num(0), r.l, r.u)))
			size := k.mul(k.add(k.abs(lambda), k.add(eta, eta)), k.magnitude(r.l, r.u))
			k.account().charge(g, k.add(k.mul(k.abs(s), k.relu(r.u)), size))
		}),
		define("AnchorCorner", "follows Corner. It moves each input whose coefficient the cuts took away to\nthe centre, and leaves in anchor the input's share of the distance.", func(k *kernel) {
			v, side := k.matrix("v"), k.matrix("side").get()
			centre, radius := k.perRow("centre").get(), k.perRow("radius").get()
			x := k.ifLess(k.abs(side), k.num(1), centre, v.get())
			v.set(x)
			k.matrix("anchor").set(k.sub(radius, k.mul(side, k.sub(x, centre))))
		}),
		define("AnchorStep", "precedes ReLUStep. It improves each cut's share, and replaces distance by\nhow far the cut lies above the chord.", func(k *kernel) {
			guess, distance := k.matrix("guess").a(), k.matrix("distance").a()
			r := k.anchored(guess.get())
			above := k.mul(k.matrix("reach").a().get(), k.sub(distance.get(), r.far(k.matrix("v").get(), r.tilt())))
			guess.set(k.mix(guess.get(), k.matrix("at").a().get(), k.scalar("follow")))
			share := k.matrix("share").a()
			distance.set(k.mul(share.get(), above))
			gain := k.matrix("gain").a()
			gain.set(k.mix(gain.get(), k.neg(distance.get()), k.scalar("weight")))
			gradient := k.mul(k.matrix("coef").get(), above)
			move := k.adam().move(k.matrix("mean").a(), k.matrix("square").a(), gradient)
			share.set(k.clamp(k.sub(share.get(), move), k.num(0), k.num(1)))
		}),
		define("AnchorScore", "follows ReLUScore. It takes off each score some multiple of what the cut gains,\nbut leaves a part of it.", func(k *kernel) {
			score := k.matrix("score")
			old := score.get()
			gain := k.mul(k.relu(k.matrix("coef").get()), k.relu(k.matrix("gain").a().get()))
			score.set(k.max(k.sub(old, k.mul(k.scalar("times"), gain)), k.mul(old, k.scalar("least"))))
		}),
		define("ReLUParallel", "sets alpha to the chord's slope.", func(k *kernel) {
			k.matrix("alpha").set(reluRange{k, k.matrix("lo").get(), k.matrix("hi").get()}.chord())
		}),
		define("Gather", "adds the row A of src to the row Row of dst.", func(k *kernel) {
			k.matrix("dst").increase(k.matrix("src").a().get())
		}),
	}
}
