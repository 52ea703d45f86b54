package main

// The kernels that keep multipliers fit for a certificate.

func notesKernels() []*kernel {
	return []*kernel{
		define("Coarsen", "rounds alpha to 255ths, and delta to eight binary digits. whole is the least power\nof 2 from which all numbers are whole, and splitter is 1 more than a 128th of that.", func(k *kernel) {
			alpha, delta, whole := k.matrix("alpha"), k.matrix("delta"), k.scalar("whole")
			alpha.set(k.div(k.sub(k.add(k.mul(alpha.get(), k.num(255)), whole), whole), k.num(255)))
			d := delta.get()
			scaled := k.mul(d, k.scalar("splitter"))
			delta.set(k.sub(scaled, k.sub(scaled, d)))
		}),
		define("CopyLanes", "copies the lanes that have a positive mark.", func(k *kernel) {
			dst, src := k.matrix("dst"), k.matrix("src")
			dst.set(k.ifPositive(k.perLane("mark").get(), src.get(), dst.get()))
		}),
	}
}
