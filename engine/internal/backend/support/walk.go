package support

import (
	"math"
	"math/rand/v2"

	"deepmip/engine/internal/backend/cpu"
)

// A signed step suits a box, and no other set. So in a set the attack steps part of the way to where
// the gradient's plane peaks, as Frank and Wolfe do. A ball is convex, and so the point stays in it.
// A choice is not, so there a point goes all the way, or stays.

// Walker keeps a batch of the attack's points in the sets.
type Walker[T cpu.Float] struct {
	*Solver[T]
	at     []T // the points, on the rows of the sets
	random *rand.Rand
}

// NewWalker allocates a walker, or returns nil for a nil layout.
func NewWalker[T cpu.Float](l *Layout, random *rand.Rand) *Walker[T] {
	if l == nil {
		return nil
	}
	return &Walker[T]{Solver: NewSolver[T](l), at: make([]T, l.rows*lanes), random: random}
}

// Enter projects the points into the sets, within the boxes from lo to hi. It returns the work done.
func (w *Walker[T]) Enter(points, lo, hi []T) (work int) {
	for lane := range lanes {
		for i := range w.balls {
			w.balls[i].pull(laneOf(points, lane), laneOf(lo, lane), laneOf(hi, lane), func(row int32, x float64) {
				points[int(row)*lanes+lane] = T(x)
			})
		}
		for _, c := range w.choices {
			best, least := -1, math.Inf(1)
			for n, option := range c.options {
				distance := 1e-3 * w.random.Float64() // breaks ties
				for k, row := range c.rows {
					x := float64(points[int(row)*lanes+lane])
					distance += math.Abs(x - clamp(x, option.Lower[k], option.Upper[k]))
				}
				if distance < least {
					best, least = n, distance
				}
			}
			for k := 0; best >= 0 && k < len(c.rows); k++ {
				x := &points[int(c.rows[k])*lanes+lane]
				*x = T(clamp(float64(*x), c.options[best].Lower[k], c.options[best].Upper[k]))
			}
		}
	}
	copy(w.at, points)
	return ballWork * w.rows
}

func laneOf[T cpu.Float](matrix []T, lane int) func(row int32) float64 {
	return func(row int32) float64 { return float64(matrix[int(row)*lanes+lane]) }
}

// pull is spec.Ball.Pull on rows.
func (b *ball) pull(x, lo, hi func(row int32) float64, set func(row int32, x float64)) {
	var far, near float64
	for k, row := range b.rows {
		far += power((x(row)-b.centre[k])/b.scale[k], b.norm)
		near += power((clamp(b.centre[k], lo(row), hi(row))-b.centre[k])/b.scale[k], b.norm)
	}
	if b.norm == 2 {
		far, near = math.Sqrt(far), math.Sqrt(near)
	}
	if !(far > b.radius && far > near) {
		return
	}
	share := max(b.radius-near, 0) / (far - near)
	for k, row := range b.rows {
		nearest := clamp(b.centre[k], lo(row), hi(row))
		set(row, nearest+share*(x(row)-nearest))
	}
}

// stride turns the share of the box that a signed step takes into the share of the way to the peak.
const stride = 3

// Step replaces the last step of the points, on the rows of the sets, by one that stays in them. The
// planes hold the gradients. It returns the work done.
func (w *Walker[T]) Step(points []T, p Planes[T], share *[lanes]T, wanted func(lane int) bool) (work int) {
	_, work = w.Maximise(p, wanted)
	var way [lanes]T
	for lane := range way {
		way[lane] = min(stride*share[lane], 1)
	}
	for _, b := range w.balls {
		w.move(points, b.rows, &way)
	}
	for _, c := range w.choices {
		var jump [lanes]T
		for lane := range jump {
			if T(w.random.Float64()) < max(way[lane], 0.2) {
				jump[lane] = 1
			}
		}
		w.move(points, c.rows, &jump)
	}
	return work
}

func (w *Walker[T]) move(points []T, rows []int32, way *[lanes]T) {
	for _, row := range rows {
		if !w.present[row] {
			continue
		}
		at, to := cpu.Row(w.at, row), cpu.Row(w.point, row)
		for lane := range at {
			at[lane] = (1-way[lane])*at[lane] + way[lane]*to[lane]
		}
		*cpu.Row(points, row) = *at
	}
}
