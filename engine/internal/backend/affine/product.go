package affine

import (
	"math"
	"sync"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

// product is one call of Mul or AddTransposed, for the blocks of a matrix.
type product[T cpu.Float] struct {
	mode       Mode
	transposed bool
	vectors    []Vectors[T]

	jobs []job[T]
	cost work.Amount
	mu   sync.Mutex // guards every Dst, as blocks may overlap
}

// job is what a worker takes at a time: a band of some weights, for a few tiles or else for a single block.
type job[T cpu.Float] struct {
	weights  *graph.Weights
	from, to int // the band: results for tiles, and rows of the weights for a single block
	tiles    []tile[T]
	single   *graph.Block
}

const (
	fewColumns = 3   // pairs of a block and a vector are quicker one by one than in lanes
	jobTiles   = 8   // share the conversion of a weight
	jobResults = 128 // keep a job's sums in the second cache
	// workerWork is what makes it worth waking another worker.
	workerWork = 50 * work.Microsecond
)

func (p *product[T]) run(task *work.Task, m *Matrix) {
	for _, g := range m.groups {
		if g.blocks*len(p.vectors) > fewColumns {
			p.addTiles(g)
		} else {
			p.addSingles(g)
		}
	}
	task.Each(1+int(p.cost/workerWork), len(p.jobs), func(_, i int) {
		s := takeScratch[T]()
		defer s.putBack()
		switch j := &p.jobs[i]; {
		case j.single == nil:
			p.inLanes(j, s)
		case p.transposed:
			p.singleTransposed(j, s)
		default:
			p.single(j, s)
		}
	})
	task.Add(p.cost + work.Amount(len(p.vectors)*2*(m.layer.Len()+len(m.layer.Entries))))
}

// ready returns all the weights, or their squares, if they are at hand in the type T. Otherwise it returns nil.
func ready[T cpu.Float](w *graph.Weights, squared bool) (numbers []T) {
	switch numbers := any(&numbers).(type) {
	case *[]float32:
		*numbers = w.Singles(squared)
	case *[]float64:
		if !squared {
			*numbers = w.Data()
		}
	}
	return numbers
}

// stretch returns some weights as the mode takes them. They are in the buffer, unless they are at hand.
func stretch[T cpu.Float](buffer []T, w *graph.Weights, from, to int, mode Mode) []T {
	if mode != Magnitudes {
		if all := ready[T](w, mode == SquaredWeights); all != nil {
			return all[from:to]
		}
	}
	return convert(buffer, w.Data()[from:to], mode)
}

// convert writes some weights to a buffer as the mode takes them.
func convert[T cpu.Float](buffer []T, weights []float64, mode Mode) []T {
	buffer = buffer[:len(weights)]
	switch mode {
	case Magnitudes:
		for i, w := range weights {
			buffer[i] = T(math.Abs(w))
		}
	case SquaredWeights:
		for i, w := range weights {
			buffer[i] = T(w * w)
		}
	default:
		for i, w := range weights {
			buffer[i] = T(w)
		}
	}
	return buffer
}

// scratch is a worker's memory for one job.
type scratch[T cpu.Float] struct {
	gathered, magnitudes, sums []T // matrices for the kernels
	weights                    []T
	line                       []T // a number for each column of a single block and each vector
	ins, outs                  []cpu.Tap
	rows                       []int32
}

// scratches keeps a pool for each number type. No result depends on what a scratch held before.
var scratches = map[bool]*sync.Pool{true: {}, false: {}}

func takeScratch[T cpu.Float]() *scratch[T] {
	if s, ok := scratches[cpu.Single[T]()].Get().(*scratch[T]); ok {
		return s
	}
	return &scratch[T]{}
}

func (s *scratch[T]) putBack() { scratches[cpu.Single[T]()].Put(s) }

// atLeast returns a vector of n elements, which is the given one if that has room.
func atLeast[T cpu.Float](vector []T, n int) []T {
	if n > cap(vector) {
		return cpu.NewMatrices[T](1, n/cpu.Lanes+1)[0][:n]
	}
	return vector[:n]
}
