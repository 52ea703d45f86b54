package main

import "slices"

// registers gives the result of each step one of sixteen registers, until its last use. It is none
// of the step's operands.
func (k *kernel) registers() []int {
	lastUse := make([]int, len(k.steps))
	for id, s := range k.steps {
		for _, arg := range s.args {
			lastUse[arg] = id
		}
	}
	var busyUntil [16]int
	regs := make([]int, len(k.steps))
	for id := range k.steps {
		free := slices.IndexFunc(busyUntil[:], func(until int) bool { return until < id || id == 0 })
		if free < 0 {
			panic(k.name + " needs more than 16 registers")
		}
		busyUntil[free] = lastUse[id]
		regs[id] = free
	}
	return regs
}

// fields is the number of int32 in an item of the kernel's list.
func (k *kernel) fields() int {
	if k.linked {
		return 3
	}
	return 1
}

// The bits of rsqrt(x) are half of these less the bits of x.
const rsqrtSingle, rsqrtDouble = 2 * 0x5f3759df, 2 * 0x5fe6eb50c7b537a9
