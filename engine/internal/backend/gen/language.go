package main

import "strings"

// A kernel is a straight-line program that runs for every lane of every listed row.
type kernel struct {
	name, doc string
	linked    bool // the list holds Links rather than rows
	params    []param
	steps     []step
}

func (k *kernel) symbol() string { return strings.ToLower(k.name[:1]) + k.name[1:] + "Asm" }

type shape int

const (
	matrix  shape = iota // a number for each row and lane
	perRow               // a number for each row
	perLane              // a number for each lane
	scalar
)

type param struct {
	name  string
	shape shape
}

type opcode int

const (
	opLoad opcode = iota
	opStore
	opConst
	opAdd
	opSub
	opMul
	opDiv
	opMax // the second operand if either is NaN
	opMin // likewise
	opAbs
	opRsqrt // within 4%, for a positive normal number
	opIfLess
)

type step struct {
	op       opcode
	args     []int // earlier steps
	at       place
	constant float64
}

// A place is a parameter, indexed by one field of the list's item.
type place struct {
	k            *kernel
	param, field int
}

// A value is the result of a step. Constants and scalars are fetched again at each use, which
// keeps every kernel within sixteen registers.
type value func() int

func (k *kernel) emit(s step) int {
	k.steps = append(k.steps, s)
	return len(k.steps) - 1
}

func (k *kernel) apply(op opcode, operands ...value) value {
	args := make([]int, len(operands))
	for i, v := range operands {
		args[i] = v()
	}
	id := k.emit(step{op: op, args: args})
	return func() int { return id }
}

func (k *kernel) declare(name string, s shape) place {
	k.params = append(k.params, param{name, s})
	return place{k: k, param: len(k.params) - 1}
}

func (k *kernel) matrix(name string) place  { return k.declare(name, matrix) }
func (k *kernel) perRow(name string) place  { return k.declare(name, perRow) }
func (k *kernel) perLane(name string) place { return k.declare(name, perLane) }

func (k *kernel) scalar(name string) value {
	p := k.declare(name, scalar)
	return func() int { return p.get()() }
}

func (k *kernel) num(c float64) value {
	return func() int { return k.emit(step{op: opConst, constant: c}) }
}

// a and b index the place by a Link's A and B instead of its Row.
func (p place) a() place { p.k.linked, p.field = true, 1; return p }
func (p place) b() place { p.k.linked, p.field = true, 2; return p }

func (p place) get() value {
	id := p.k.emit(step{op: opLoad, at: p})
	return func() int { return id }
}

func (p place) set(v value)      { p.k.emit(step{op: opStore, at: p, args: []int{v()}}) }
func (p place) increase(v value) { p.set(p.k.add(p.get(), v)) }

func (k *kernel) add(a, b value) value { return k.apply(opAdd, a, b) }
func (k *kernel) sub(a, b value) value { return k.apply(opSub, a, b) }
func (k *kernel) mul(a, b value) value { return k.apply(opMul, a, b) }
func (k *kernel) div(a, b value) value { return k.apply(opDiv, a, b) }
func (k *kernel) max(a, b value) value { return k.apply(opMax, a, b) }
func (k *kernel) min(a, b value) value { return k.apply(opMin, a, b) }
func (k *kernel) abs(a value) value    { return k.apply(opAbs, a) }
func (k *kernel) neg(a value) value    { return k.sub(k.num(0), a) }
func (k *kernel) relu(a value) value   { return k.max(k.num(0), a) }

func (k *kernel) ifLess(a, b, then, otherwise value) value {
	return k.apply(opIfLess, a, b, then, otherwise)
}

func (k *kernel) ifPositive(a, then, otherwise value) value {
	return k.ifLess(k.num(0), a, then, otherwise)
}

func (k *kernel) clamp(a, lo, hi value) value { return k.min(k.max(a, lo), hi) }

// rsqrt is about 1/√a, or 1/√tiny if that is less.
func (k *kernel) rsqrt(a value) value { return k.apply(opRsqrt, k.max(a, k.num(tiny))) }

// mix is a + t·(b-a).
func (k *kernel) mix(a, b, t value) value { return k.add(a, k.mul(t, k.sub(b, a))) }

// magnitude is the largest |z| in [lo, hi].
func (k *kernel) magnitude(lo, hi value) value { return k.max(k.neg(lo), hi) }
