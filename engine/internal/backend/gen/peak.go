package main

// peak writes a loop of sixteen independent multiply-adds, or twelve on AVX2, that touches no memory.
func (a *assembler) peak(symbol string) {
	a.function(symbol, 0, func(t target, label string) {
		sums := map[string]int{"Y": 12, "Z": 16}[t.register]
		for r := range sums + 1 {
			a.op("VXORPS %s, %[1]s, %[1]s", t.reg(r))
		}
		a.op("MOVQ n+16(FP), CX")
		a.line("%s_again:", label)
		for r := range sums {
			a.op("VFMADD231P%s %s, %[2]s, %s", t.suffix, t.reg(sums), t.reg(r))
		}
		a.op("DECQ CX\n\tJG %s_again", label)
	})
}
