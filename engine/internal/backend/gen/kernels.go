package main

import "slices"

// kernels lists every elementwise kernel.
func kernels() []*kernel {
	return slices.Concat(basicKernels(), dualKernels(), gradientKernels(), factorKernels(), squareKernels(), anchorKernels(), cutKernels(), forwardKernels(), attackKernels(), notesKernels(), noiseKernels())
}

func define(name, doc string, body func(k *kernel)) *kernel {
	k := &kernel{name: name, doc: doc}
	body(k)
	return k
}

func basicKernels() []*kernel {
	return []*kernel{
		define("Set", "sets every lane to c.", func(k *kernel) {
			k.matrix("dst").set(k.scalar("c"))
		}),
		define("Fill", "sets every lane of a row to that row's number in src.", func(k *kernel) {
			k.matrix("dst").set(k.perRow("src").get())
		}),
		define("Copy", "copies rows.", func(k *kernel) {
			k.matrix("dst").set(k.matrix("src").get())
		}),
		define("Sparse", "adds w[B] times the row A of src to the row Row of dst.", func(k *kernel) {
			dst, src, w := k.matrix("dst"), k.matrix("src"), k.perRow("w")
			dst.increase(k.mul(w.b().get(), src.a().get()))
		}),
		define("SparseAbs", "is Sparse with the magnitudes of the weights.", func(k *kernel) {
			dst, src, w := k.matrix("dst"), k.matrix("src"), k.perRow("w")
			dst.increase(k.mul(k.abs(w.b().get()), src.a().get()))
		}),
		define("SparseBack", "is the transpose of Sparse, in place.", func(k *kernel) {
			v, w := k.matrix("v"), k.perRow("w")
			v.a().increase(k.mul(w.b().get(), v.get()))
		}),
		define("Largest", "raises best to each lane's largest v, and notes the label of that row in which.", func(k *kernel) {
			x, label, best, which := k.matrix("v").get(), k.perRow("label"), k.perLane("best"), k.perLane("which")
			old := best.get()
			which.set(k.ifLess(old, x, label.get(), which.get()))
			best.set(k.max(x, old))
		}),
	}
}

// attackKernels evaluate and differentiate the network itself.
func attackKernels() []*kernel {
	return []*kernel{
		define("ReLU", "applies ReLU to v, and keeps its slope, which is leak where it is flat.", func(k *kernel) {
			v, slope, leak := k.matrix("v"), k.matrix("slope"), k.perLane("leak")
			z := v.get()
			slope.set(k.ifPositive(z, k.num(1), leak.get()))
			v.set(k.relu(z))
		}),
		define("Exp", "applies exp to v, to about four digits, and keeps its slope.", func(k *kernel) {
			v := k.matrix("v")
			y := k.exp(v.get())
			v.set(y)
			k.matrix("slope").set(y)
		}),
		define("Sigmoid", "is Exp for scale/(1+exp(-scale·z)) - scale + 1: the sigmoid for 1, and tanh for 2.", func(k *kernel) {
			v, slope, scale := k.matrix("v"), k.matrix("slope"), k.scalar("scale")
			e := k.exp(k.neg(k.mul(scale, v.get())))
			y := k.div(scale, k.add(e, k.num(1)))
			v.set(k.sub(y, k.sub(scale, k.num(1))))
			slope.set(k.mul(k.mul(y, e), y))
		}),
		define("Threshold", "applies a function that is below, at and above at those sides of 0. It keeps the\nslope of that step as smoothed over a width.", func(k *kernel) {
			v, slope := k.matrix("v"), k.matrix("slope")
			below, at, above, z := k.scalar("below"), k.scalar("at"), k.scalar("above"), v.get()
			v.set(k.ifPositive(z, above, k.ifLess(z, k.num(0), below, at)))
			width := k.scalar("width")
			t := k.div(z, width)
			r := k.rsqrt(k.add(k.mul(t, t), k.num(1)))
			slope.set(k.div(k.mul(k.mul(k.mul(r, r), r), k.sub(above, below)), k.add(width, width)))
		}),
		define("Scale", "multiplies v by factor.", func(k *kernel) {
			v := k.matrix("v")
			v.set(k.mul(v.get(), k.matrix("factor").get()))
		}),
		define("Product", "multiplies the rows A and B.", func(k *kernel) {
			v := k.matrix("v")
			v.set(k.mul(v.a().get(), v.b().get()))
		}),
		define("ProductGradient", "passes the gradient of Product, taken at v, to its operands.", func(k *kernel) {
			grad, v := k.matrix("grad"), k.matrix("v")
			g := grad.get()
			grad.a().increase(k.mul(g, v.b().get()))
			grad.b().increase(k.mul(g, v.a().get()))
		}),
		define("SignedStep", "moves v by a share of its range, the way of the gradient's running mean.", func(k *kernel) {
			v, grad, mean := k.matrix("v"), k.matrix("grad"), k.matrix("mean")
			l, u := k.matrix("lo").get(), k.matrix("hi").get()
			step := k.mul(k.perLane("share").get(), k.sub(u, l))
			m := k.add(grad.get(), k.mul(k.perLane("keep").get(), mean.get()))
			mean.set(m)
			move := k.ifPositive(m, step, k.ifLess(m, k.num(0), k.neg(step), k.num(0)))
			v.set(k.clamp(k.add(v.get(), move), l, u))
		}),
	}
}

// exp squares a Taylor polynomial of exp(x/64) six times. It levels off beyond ±60.
func (k *kernel) exp(x value) value {
	t, y := k.mul(k.clamp(x, k.num(-60), k.num(60)), k.num(1.0/64)), k.num(1)
	for n := 8.0; n > 0; n-- {
		y = k.add(k.mul(y, k.mul(t, k.num(1/n))), k.num(1))
	}
	for range 6 {
		y = k.mul(y, y)
	}
	return y
}
