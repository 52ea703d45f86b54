package tester

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// tape supplies and records the choices that make up an instance. Every list of numbers is a valid
// tape, and 0 is always the simplest choice, so shrinking needs to know nothing of graphs.
type tape struct {
	choices []int
	next    int
	random  *rand.Rand // nil when replaying, where choices past the end are 0
}

func seeded(seed uint64) *tape { return &tape{random: rand.New(rand.NewPCG(seed, 0))} }

// below chooses from 0 to n-1.
func (t *tape) below(n int) int {
	if t.next == len(t.choices) {
		if t.random == nil {
			return 0
		}
		t.choices = append(t.choices, t.random.IntN(n))
	}
	t.next++
	return t.choices[t.next-1] % n
}

func (t *tape) oneIn(n int) bool { return t.below(n) == n-1 }

func (t *tape) sign() float64 { return oneOf(t, 1.0, -1) }

// fraction chooses from [0, 1).
func (t *tape) fraction() float64 { return math.Ldexp(float64(t.below(1<<30)), -30) }

func oneOf[E any](t *tape, list ...E) E { return list[t.below(len(list))] }

// shrink deletes, zeroes and lowers choices for as long as the failure stays and time is left.
func shrink(choices []int, limit time.Duration, fails func([]int) bool) []int {
	deadline, changed := time.Now().Add(limit), true
	try := func(other []int) bool {
		if slices.Equal(other, choices) || time.Now().After(deadline) || !fails(other) {
			return false
		}
		choices, changed = other, true
		return true
	}
	for changed {
		changed = false
		for size := len(choices); size > 0; size /= 2 {
			for at := 0; at+size <= len(choices); at += size {
				before, after := choices[:at], choices[at+size:]
				if !try(slices.Concat(before, after)) && !try(slices.Concat(before, make([]int, size), after)) && size == 1 {
					try(slices.Concat(before, []int{choices[at] / 2}, after))
				}
			}
		}
	}
	return choices
}

func TestShrinkKeepsOnlyWhatFails(t *testing.T) {
	got := shrink([]int{3, 1, 40, 2, 7}, time.Minute, func(c []int) bool { return slices.Max(append([]int{0}, c...)) >= 10 })
	if !slices.Equal(got, []int{10}) {
		t.Errorf("shrunk to %v, want [10]", got)
	}
}
