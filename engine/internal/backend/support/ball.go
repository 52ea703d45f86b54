package support

import (
	"container/heap"
	"math"
)

// In the ball's own units y = (x - centre)/scale, the task is the largest a·y in a box with ‖y‖ ≤ R.
// For any price λ ≥ 0 that is at most
//
//	λ·R   + Σ max (a·y - λ·|y|)     in the norm 1,
//	λ·R²/2 + Σ max (a·y - λ·y²/2)   in the norm 2,
//
// each maximum over the range of one y. The best price gives the true maximum. Only the formula must
// be rigorous, so the search for the price may be careless.

// term is one input: its slope, its range, and its value at the maximum.
type term struct{ a, lo, hi, y float64 }

// rest is the point of the range that is nearest the centre.
func (t *term) rest() float64 { return clamp(0, t.lo, t.hi) }

// end is the end of the range that the slope favours.
func (t *term) end() float64 {
	if t.a > 0 {
		return t.hi
	}
	return t.lo
}

func (s *Solver[T]) inBall(b *ball, p Planes[T], lane int) (drop float64) {
	terms := s.terms[:0]
	var peak, size, least float64
	for _, k := range s.kept {
		at, scale := int(b.rows[k])*lanes+lane, b.scale[k]
		t := term{a: float64(p.Slopes[at]), lo: float64(p.Lo[at]) - b.centre[k], hi: float64(p.Hi[at]) - b.centre[k]}
		if scale != 1 {
			t = term{a: t.a * scale, lo: t.lo / scale, hi: t.hi / scale}
		}
		t.y = t.rest()
		peak += t.a * t.end()
		size += math.Abs(t.a) * (math.Abs(t.lo) + math.Abs(t.hi))
		least += power(t.y, b.norm)
		terms = append(terms, t)
	}
	s.terms = terms

	budget := power(b.radius, b.norm)
	var bound, spent float64
	switch {
	case least > budget*(1+roomy*float64(len(terms)+2))+1e-200 && least < math.Inf(1):
		drop = math.Inf(1)
	case b.norm == 1:
		bound, spent = s.diamond(terms, b.radius, budget-least)
	default:
		bound, spent = sphere(terms, budget)
	}
	for n, k := range s.kept {
		s.point[int(b.rows[k])*lanes+lane] = T(b.centre[k] + b.scale[k]*terms[n].y)
	}
	if drop > 0 {
		return drop
	}
	return certain(peak-bound, size+spent, len(terms))
}

func power(y float64, norm int) float64 {
	if norm == 1 {
		return math.Abs(y)
	}
	return y * y
}

// sphere bounds the maximum where the sum of squares is at most budget. It also returns the size of
// the terms that hold the price.
func sphere(terms []term, budget float64) (bound, spent float64) {
	const mostRounds, closeEnough = 12, 1e-3
	free := 0.0
	for i := range terms {
		if t := &terms[i]; t.end() != t.y {
			free += t.a * t.a
		}
	}
	// Each y is reach·a, clipped. Without the box, reach is R/‖a‖.
	reach := math.Sqrt(budget / free)
	if !(reach > 1e-100 && reach < 1e100) {
		return math.Inf(1), 0
	}
	for round := 1; ; round++ {
		var value, used, moving float64
		for i := range terms {
			t := &terms[i]
			y := reach * t.a
			t.y = clamp(y, t.lo, t.hi)
			value += t.a * t.y
			used += t.y * t.y
			if t.y == y {
				moving += y * y
			}
		}
		next := reach * math.Sqrt((budget-used+moving)/moving)
		switch {
		case used > budget && !(next > 0):
			next = reach / 4
		case moving == 0 && used < budget: // all are held by the box
			next = reach * 16
		}
		if round == mostRounds || math.Abs(used-budget) <= closeEnough*budget || !(next > 1e-100 && next < 1e100) {
			return value + (budget-used)/(2*reach), (budget + used) / reach
		}
		reach = next
	}
}

// diamond bounds the maximum where the sum of magnitudes is at most radius, of which the box leaves
// some spare. That goes to the steepest inputs first.
func (s *Solver[T]) diamond(terms []term, radius, remaining float64) (bound, spent float64) {
	movable := s.movable[:0]
	for i := range terms {
		if t := &terms[i]; t.a != 0 && t.y != t.end() {
			movable = append(movable, t)
		}
	}
	s.movable = movable
	heap.Init(&s.movable)
	price := 0.0
	for len(s.movable) > 0 {
		t := heap.Pop(&s.movable).(*term)
		way := t.end() - t.y
		if !(math.Abs(way) < remaining) {
			t.y += math.Copysign(max(remaining, 0), way)
			price = math.Abs(t.a)
			break
		}
		t.y = t.end()
		remaining -= math.Abs(way)
	}
	bound, spent = price*radius, price*radius
	for i := range terms {
		t := &terms[i]
		y := t.rest()
		if math.Abs(t.a) > price {
			y = t.end()
		}
		bound += t.a*y - price*math.Abs(y)
		spent += price * math.Abs(y)
	}
	return bound, spent
}

// steepest is a heap of terms.
type steepest []*term

func (h *steepest) Len() int           { return len(*h) }
func (h *steepest) Less(i, j int) bool { return math.Abs((*h)[i].a) > math.Abs((*h)[j].a) }
func (h *steepest) Swap(i, j int)      { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }
func (h *steepest) Push(t any)         { *h = append(*h, t.(*term)) }

func (h *steepest) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
