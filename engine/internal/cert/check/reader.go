package check

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"

	"deepmip/engine/internal/model/graph"
)

// reader reads the bytes of one block. What is malformed ends the check, through fail.
type reader struct {
	data    []byte // the whole proof
	at, end int
}

// abort is the panic that carries an error to catch.
type abort struct{ error }

func (r *reader) fail(format string, args ...any) {
	panic(abort{&Rejection{r.at, fmt.Sprintf(format, args...)}})
}

// catch, when deferred, turns an abort into an error.
func catch(err *error) {
	switch p := recover().(type) {
	case nil:
	case abort:
		*err = p.error
	default:
		panic(p)
	}
}

func (r *reader) more() bool { return r.at < r.end }

func (r *reader) natural() uint64 {
	x, n := binary.Uvarint(r.data[r.at:r.end])
	if n <= 0 {
		r.fail("a number is cut short or too long")
	}
	r.at += n
	return x
}

// index reads a number below n.
func (r *reader) index(n int) int {
	x := r.natural()
	if x >= uint64(max(n, 0)) {
		r.fail("%d is out of range: it must be below %d", x, n)
	}
	return int(x)
}

// count reads the length of a list. Each element takes a byte at least, so it cannot exceed what is left.
func (r *reader) count(most int) int { return r.index(min(most, r.end-r.at-1) + 1) }

// ascending reads a list of different numbers below n, each written as the gap after the one before.
func (r *reader) ascending(n int) []int {
	list := make([]int, r.count(n))
	next := 0
	for i := range list {
		list[i] = next + r.index(n-next)
		next = list[i] + 1
	}
	return list
}

// near reads one of n values, written as its distance from the last.
func (r *reader) near(last graph.Value, n int) graph.Value {
	x := r.index(4 * n)
	v := int(last) + (x>>1 ^ -(x & 1))
	if v < 0 || v >= n {
		r.fail("there is no value %d", v)
	}
	return graph.Value(v)
}

// number reads a float64 of at most some magnitude.
func (r *reader) number(most float64) float64 {
	x := math.Float64frombits(bits.Reverse64(r.natural()))
	if !(math.Abs(x) <= most) {
		r.fail("a number is %v", x)
	}
	return x
}

func (r *reader) real() float64 { return r.number(math.MaxFloat64) }
func (r *reader) span() span    { return span{r.number(inf), r.number(inf)} }
func (r *reader) sign() float64 { return float64(1 - 2*r.index(2)) }

// block reads a length, and returns a reader of that many bytes.
func (r *reader) block() *reader { return r.take(r.count(math.MaxInt)) }
func (r *reader) rest() *reader  { return r.take(r.end - r.at) }

func (r *reader) take(n int) *reader {
	if n > r.end-r.at {
		r.fail("a block is cut short")
	}
	r.at += n
	return &reader{r.data, r.at - n, r.at}
}

// runs reads up to that many bytes into a buffer. They are written in runs, with zeros skipped between them.
func (r *reader) runs(buffer []byte, most int) []byte {
	buffer = append(buffer[:0], make([]byte, r.index(most+1))...)
	rest := buffer
	for range r.count(len(rest)) {
		rest = rest[r.index(len(rest)):]
		run := r.block()
		rest = rest[copy(rest, run.data[run.at:run.end]):]
	}
	return buffer
}
