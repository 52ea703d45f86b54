package main

// The kernels of cuts between neurons; backsub/cuts.go has the method.

func cutKernels() []*kernel {
	return []*kernel{
		define("CutStep", "moves the multiplier of the cut Row against its room, in proportion to what\nthe coefficient of the row A would be without it.", func(k *kernel) {
			gamma, room, coef := k.matrix("gamma"), k.matrix("room").get(), k.matrix("coef").a().get()
			old := gamma.get()
			move := k.adam().step("gamma", room)
			scale := k.add(k.mul(k.scalar("own"), k.relu(k.add(coef, old))), k.mul(k.scalar("share"), k.perLane("mass").get()))
			gamma.set(k.relu(k.sub(old, k.mul(scale, move))))
		}),
		define("InputSpread", "sets dst to v times each row's radius.", func(k *kernel) {
			k.matrix("dst").set(k.mul(k.matrix("v").get(), k.perRow("radius").get()))
		}),
		define("ReLUSpread", "sets dst to coef times half the chord's largest error.", func(k *kernel) {
			dst, coef := k.matrix("dst"), k.matrix("coef").get()
			r := reluRange{k, k.matrix("lo").get(), k.matrix("hi").get()}
			dst.set(k.mul(k.mul(coef, k.num(0.5)), k.mul(r.chord(), k.relu(k.neg(r.l)))))
		}),
	}
}
