package main

import "fmt"

// product writes Mul or MulAbs. It takes the output rows in panels, as many as the registers hold,
// and keeps a panel's sums for two vectors of lanes in registers while it runs down the inputs.
//
// The arguments are dst, src, w, and the first and last input tap. DX walks the output taps, R8
// and up point to the panel's weights, and the frame holds the rows left and the lane offset.
func (a *assembler) product(symbol string, magnitudes bool) {
	a.function(symbol, 16, func(t target, label string) {
		panels := []int{8, 7, 6, 5, 4, 3, 2, 1}
		if t.register == "Y" {
			panels = panels[2:]
		}
		if magnitudes {
			a.magnitudeMask(t, t.reg(2*panels[0]+3))
		}
		a.op("MOVQ items+8(FP), DX\n\tMOVQ n+16(FP), AX\n\tMOVQ AX, left-8(SP)")
		for _, rows := range panels {
			name := fmt.Sprintf("%s_%d", label, rows)
			a.line("%s:", name)
			a.op("CMPQ left-8(SP), $%d\n\tJLT %s_done", rows, name)
			a.panel(t, name, rows, 2*panels[0], magnitudes)
			a.op("ADDQ $%d, DX\n\tSUBQ $%d, left-8(SP)\n\tJMP %s", 8*rows, rows, name)
			a.line("%s_done:", name)
		}
	})
}

// panel writes the product for some output rows. The registers from spare on hold no sum.
func (a *assembler) panel(t target, name string, rows, spare int, magnitudes bool) {
	a.op("MOVQ args+24(FP), BX\n\tMOVQ 16(BX), BX\n\tMOVQ $0, lane-16(SP)")
	for r := range rows {
		a.op("MOVL %d(DX), AX\n\tLEAQ (BX)(AX*%d), R%d", 8*r+4, t.element, 8+r)
	}
	a.line("%s_lanes:", name)
	a.op("MOVQ args+24(FP), BX\n\tMOVQ 8(BX), CX\n\tADDQ lane-16(SP), CX\n\tMOVQ 24(BX), SI\n\tMOVQ 32(BX), DI")
	for r := range 2 * rows {
		a.op("VXORPS %s, %[1]s, %[1]s", t.reg(r))
	}
	a.inputs(t, name, rows, spare, magnitudes)
	a.op("MOVQ args+24(FP), CX\n\tMOVQ (CX), CX\n\tADDQ lane-16(SP), CX")
	for r := range rows {
		a.op("MOVL %d(DX), BX\n\tSHLQ $%d, BX", 8*r, t.rowShift())
		for half := range 2 {
			a.op("VADDP%s %d(CX)(BX*1), %s, %[3]s\n\tVMOVUPS %[3]s, %[2]d(CX)(BX*1)", t.suffix, half*t.vector, t.reg(2*r+half))
		}
	}
	a.op("ADDQ $%d, lane-16(SP)\n\tCMPQ lane-16(SP), $%d\n\tJNE %s_lanes", 2*t.vector, t.rowBytes(), name)
}

// inputs writes a panel's loop, which takes two inputs at a time. SI counts their bytes up to 0, from DI back.
func (a *assembler) inputs(t target, name string, rows, spare int, magnitudes bool) {
	left, right, weight, mask := t.reg(spare), t.reg(spare+1), t.reg(spare+2), t.reg(spare+3)
	input := func(offset int) {
		a.op("MOVL %d(DI)(SI*1), BX\n\tMOVL %d(DI)(SI*1), AX\n\tSHLQ $%d, BX", offset, offset+4, t.rowShift())
		a.op("VMOVUPS (CX)(BX*1), %s\n\tVMOVUPS %d(CX)(BX*1), %s", left, t.vector, right)
		for r := range rows {
			a.op("VBROADCASTS%s (R%d)(AX*%d), %s", t.suffix, 8+r, t.element, weight)
			if magnitudes {
				a.op("VANDPS %s, %s, %[2]s", mask, weight)
			}
			a.op("VFMADD231P%s %s, %s, %s", t.suffix, left, weight, t.reg(2*r))
			a.op("VFMADD231P%s %s, %s, %s", t.suffix, right, weight, t.reg(2*r+1))
		}
	}
	a.op("ADDQ $8, DI\n\tSUBQ DI, SI\n\tTESTQ $8, SI\n\tJEQ %s_pair", name)
	a.op("SUBQ $8, SI\n\tJMP %s_second", name)
	a.op("PCALIGN $32")
	a.line("%s_pair:", name)
	input(0)
	a.line("%s_second:", name)
	input(8)
	a.op("ADDQ $16, SI\n\tJNE %s_pair", name)
}
