package graph

import (
	"sync"
	"sync/atomic"
)

// Weights is a dense matrix. Blocks share it by pointer.
//
// It may be a crop: some columns of a wider matrix, as a pixel at the border of a convolution has of the kernel. The
// crops of a kernel together are several times its size, so code that runs on large networks reads them through
// Whole and Column, and their numbers are copied only if someone asks for Data.
type Weights struct {
	Rows, Cols int

	data    []float64
	whole   *Weights // nil unless it is a crop
	columns []int32
	copied  sync.Once

	keeps            atomic.Bool // see Singles
	singles, squares struct {
		sync.Once
		numbers []float32
	}
}

// NewWeights makes a matrix of numbers in row-major order, which it does not copy.
func NewWeights(rows, cols int, data []float64) *Weights {
	return &Weights{Rows: rows, Cols: cols, data: data}
}

// Crop returns some columns of a matrix that is not a crop itself. None may be named twice.
func (w *Weights) Crop(columns []int32) *Weights {
	return &Weights{Rows: w.Rows, Cols: len(columns), whole: w, columns: columns}
}

// SameCrop returns the columns of another whole matrix that a crop has of its own.
func (w *Weights) SameCrop(other *Weights) *Weights { return other.Crop(w.columns) }

// Len is the number of weights.
func (w *Weights) Len() int { return w.Rows * w.Cols }

// Whole is the matrix that the weights are cropped from, or else the weights themselves.
func (w *Weights) Whole() *Weights {
	if w.whole != nil {
		return w.whole
	}
	return w
}

// Column is the place of a column in Whole.
func (w *Weights) Column(j int) int {
	if w.whole != nil {
		return int(w.columns[j])
	}
	return j
}

// Data is the numbers, in row-major order.
func (w *Weights) Data() []float64 {
	if w.whole != nil {
		w.copied.Do(w.copyColumns)
	}
	return w.data
}

// Row is one row of Data.
func (w *Weights) Row(i int) []float64 { return w.Data()[i*w.Cols:][:w.Cols] }

func (w *Weights) copyColumns() {
	w.data = make([]float64, 0, w.Len())
	for i := range w.Rows {
		row := w.whole.Row(i)
		for _, j := range w.columns {
			w.data = append(w.data, row[j])
		}
	}
}
