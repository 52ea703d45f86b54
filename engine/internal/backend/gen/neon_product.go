package main

import "fmt"

// A panel keeps the sums of up to six output rows for four vectors of lanes in V0 to V23.
const (
	panelVectors = 4
	firstSource  = 24 // of four vector registers
	firstWeight  = 28 // likewise
)

// product writes Mul or MulAbs, as for amd64. R0 walks the output taps and R1 counts them. R9 to R13
// hold the arguments, R4 the offset within a row, and R19 and up point to the panel's weights.
func (a *neon) product(symbol string, magnitudes bool) {
	a.function(symbol, func(label string) {
		a.op("LDP (R2), (R9, R10)\n\tLDP 16(R2), (R11, R12)\n\tMOVD 32(R2), R13")
		for _, rows := range []int{6, 4, 2, 1} {
			name := fmt.Sprintf("%s_%d", label, rows)
			a.line("%s:", name)
			a.op("CMP $%d, R1\n\tBLT %s_done", rows, name)
			a.panel(name, rows, magnitudes)
			a.op("ADD $%d, R0\n\tSUB $%d, R1\n\tB %s", 8*rows, rows, name)
			a.line("%s_done:", name)
		}
	})
}

// panel writes the product for some output rows. R5 walks the input taps, and R6 is src at the offset.
func (a *neon) panel(name string, rows int, magnitudes bool) {
	for r := range rows {
		a.op("MOVWU %d(R0), R3\n\tADD R3<<%d, R11, R%d", 8*r+4, a.elementShift(), 19+r)
	}
	a.op("MOVD ZR, R4")
	a.line("%s_lanes:", name)
	a.op("MOVD R12, R5\n\tADD R4, R10, R6")
	for sum := range rows * panelVectors {
		a.zero(sum)
	}

	a.op("PCALIGN $16")
	a.line("%s_inputs:", name)
	a.op("LDPW.P 8(R5), (R7, R8)\n\tADD R7<<%d, R6, R7", a.rowShift())
	a.moveVectors("FLDPQ %[1]d(R7), (F%[2]d, F%[3]d)", firstSource)
	for r := range rows {
		weight := firstWeight + r%4
		a.op("FMOV%s (R%d)(R8<<%d), F%d", either(a, "S", "D"), 19+r, a.elementShift(), weight)
		if magnitudes {
			a.abs(weight, weight)
		}
		for v := range panelVectors {
			a.addScaled(r*panelVectors+v, firstSource+v, weight)
		}
	}
	a.op("CMP R13, R5\n\tBLS %s_inputs", name)

	a.op("ADD R4, R9, R6")
	for r := range rows {
		a.op("MOVWU %d(R0), R7\n\tADD R7<<%d, R6, R7", 8*r, a.rowShift())
		a.moveVectors("FLDPQ %[1]d(R7), (F%[2]d, F%[3]d)", firstSource)
		for v := range panelVectors {
			a.binary("fadd", firstSource+v, firstSource+v, r*panelVectors+v)
		}
		a.moveVectors("FSTPQ (F%[2]d, F%[3]d), %[1]d(R7)", firstSource)
	}
	a.op("ADD $%d, R4\n\tCMP $%d, R4\n\tBNE %s_lanes", panelVectors*neonVector, a.rowBytes(), name)
}

// moveVectors loads or stores a panel's width in pairs. The format gets an offset and two registers.
func (a *neon) moveVectors(format string, first int) {
	for v := 0; v < panelVectors; v += 2 {
		a.op(format, v*neonVector, first+v, first+v+1)
	}
}

// peak writes a loop of 24 independent multiply-adds that touches no memory.
func (a *neon) peak(symbol string) {
	const sums = 24
	a.function(symbol, func(label string) {
		for r := range sums + 1 {
			a.zero(r)
		}
		a.line("%s_again:", label)
		for r := range sums {
			a.binary("fmla", r, sums, sums)
		}
		a.op("SUBS $1, R1\n\tBGT %s_again", label)
	})
}
