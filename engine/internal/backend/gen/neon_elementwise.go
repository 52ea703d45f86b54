package main

import "math"

// The general registers of an elementwise kernel, after those that function sets.
const (
	scratch     = 3
	laneOffset  = 4 // bytes into a row
	firstField  = 5 // of the item's three
	firstOffset = 8 // of the fields' byte offsets in a matrix
)

// pointerRegisters hold the first arguments. Go reserves 16 to 18, and from 27 on.
var pointerRegisters = []int{11, 12, 13, 14, 15, 19, 20, 21, 22, 23, 24, 25, 26}

// invariant is a vector that is the same throughout a call: a scalar argument, or a constant's bits.
type invariant struct {
	param int // -1 for a constant
	bits  uint64
}

// invariantOf returns the invariant that a step fetches or needs, if any.
func (a *neon) invariantOf(s step) (invariant, bool) {
	switch {
	case s.op == opConst:
		return invariant{-1, either(a, uint64(math.Float32bits(float32(s.constant))), math.Float64bits(s.constant))}, true
	case s.op == opRsqrt:
		return invariant{-1, either[uint64](a, rsqrtSingle, rsqrtDouble)}, true
	case s.op == opLoad && s.at.k.params[s.at.param].shape == scalar:
		return invariant{param: s.at.param}, true
	}
	return invariant{}, false
}

// hoist loads the pointers, and the invariants into the upper sixteen vector registers.
func (a *neon) hoist(k *kernel) map[invariant]int {
	for param, reg := range pointerRegisters[:min(len(k.params), len(pointerRegisters))] {
		a.op("MOVD %d(R2), R%d", 8*param, reg)
	}
	held := map[invariant]int{}
	for _, s := range k.steps {
		x, ok := a.invariantOf(s)
		if _, done := held[x]; !ok || done {
			continue
		}
		if len(held) == 16 {
			panic(k.name + " has more than 16 scalars and constants")
		}
		held[x] = 16 + len(held)
		if x.param >= 0 {
			a.op("VLD1R (R%d), [%s]", a.pointer(x.param), a.goV(held[x]))
		} else {
			a.op("MOVD $%#x, R%d\n\tVDUP R%[2]d, %s", x.bits, scratch, a.goV(held[x]))
		}
	}
	return held
}

// pointer returns the register that holds an argument's address, and loads it if need be.
func (a *neon) pointer(param int) int {
	if param < len(pointerRegisters) {
		return pointerRegisters[param]
	}
	a.op("MOVD %d(R2), R%d", 8*param, scratch)
	return scratch
}

func (a *neon) elementwise(k *kernel) {
	a.function(k.symbol(), func(label string) {
		held := a.hoist(k)
		a.op("B %s_next", label)
		a.line("%s_item:", label)
		for f := range k.fields() {
			a.op("MOVWU.P 4(R0), R%d\n\tLSL $%d, R%[1]d, R%[3]d", firstField+f, a.rowShift(), firstOffset+f)
		}
		a.op("MOVD ZR, R%d", laneOffset)
		a.line("%s_lanes:", label)
		a.steps(k, held)
		for f := range k.fields() {
			a.op("ADD $%d, R%d", neonVector, firstOffset+f)
		}
		a.op("ADD $%d, R%d\n\tCMP $%d, R%[2]d\n\tBNE %[4]s_lanes", neonVector, laneOffset, a.rowBytes(), label)
		a.line("%s_next:", label)
		a.op("SUBS $1, R1\n\tBGE %s_item", label)
	})
}

var neonMnemonics = map[opcode]string{opAdd: "fadd", opSub: "fsub", opMul: "fmul", opDiv: "fdiv"}

func (a *neon) steps(k *kernel, held map[invariant]int) {
	regs := k.registers()
	for id, s := range k.steps {
		d := regs[id]
		args := make([]int, len(s.args))
		for i, arg := range s.args {
			args[i] = regs[arg]
		}
		x, hoisted := a.invariantOf(s)
		switch {
		case s.op == opRsqrt:
			a.binary("sub", d, held[x], args[0])
			a.halve(d, d)
		case hoisted:
			regs[id] = held[x]
		case s.op == opLoad:
			a.fetch(d, s.at)
		case s.op == opStore:
			a.store(args[0], a.pointer(s.at.param), offsetOf(s.at))
		case s.op == opAbs:
			a.abs(d, args[0])
		case s.op == opMax: // NEON's own maximum treats a NaN otherwise
			a.ifLess(d, args[1], args[0], args[0], args[1])
		case s.op == opMin:
			a.ifLess(d, args[0], args[1], args[0], args[1])
		case s.op == opIfLess:
			a.ifLess(d, args[0], args[1], args[2], args[3])
		default:
			a.binary(neonMnemonics[s.op], d, args[0], args[1])
		}
	}
}

func (a *neon) fetch(d int, at place) {
	base := a.pointer(at.param)
	if at.k.params[at.param].shape != perRow {
		a.load(d, base, offsetOf(at))
		return
	}
	a.op("ADD R%d<<%d, R%d, R%d", firstField+at.field, a.elementShift(), base, scratch)
	a.op("VLD1R (R%d), [%s]", scratch, a.goV(d))
}

// offsetOf is the register with the byte offset of a place that has a number for each lane.
func offsetOf(at place) int {
	switch at.k.params[at.param].shape {
	case matrix:
		return firstOffset + at.field
	case perLane:
		return laneOffset
	}
	panic(at.k.name + " stores to a place that has no lanes")
}
