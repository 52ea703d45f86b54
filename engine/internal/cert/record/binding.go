package record

import (
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"math"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
)

// Binding names what a certificate of format 1 is for, by content. It only explains a mix-up: the proof is checked
// against the problem at hand in any case.
type Binding struct{ Model, Query [sha256.Size]byte }

// Bind digests the networks of a problem as loaded, and the rest of it.
func Bind(p *claim.Problem) Binding {
	model := newDigest()
	for _, m := range p.Models {
		model.graph(m.Graph())
	}
	query := newDigest()
	query.counts(len(p.Same), len(p.Derived), len(p.Regions), flag(p.Typed))
	for _, pair := range p.Same {
		query.counts(pair[:]...)
	}
	for _, d := range p.Derived {
		query.counts(flag(d.Product), flag(d.Max))
		query.expressions(d.Args)
	}
	for _, r := range p.Regions {
		query.numbers(r.Lower...)
		query.numbers(r.Upper...)
		query.counts(len(r.Cases))
		for _, constraints := range r.Cases {
			query.expressions(constraints)
		}
	}
	query.sets(p)
	return Binding{model.sum(), query.sum()}
}

func (d *digest) sets(p *claim.Problem) {
	for _, b := range p.Balls {
		d.counts(b.Norm, len(b.Inputs), len(b.Scale))
		d.counts(b.Inputs...)
		d.numbers(b.Centre...)
		d.numbers(b.Scale...)
		d.numbers(b.Radius)
	}
	for _, c := range p.Choices {
		d.counts(0, len(c.Inputs), len(c.Options))
		d.counts(c.Inputs...)
		for _, option := range c.Options {
			d.numbers(option.Lower...)
			d.numbers(option.Upper...)
		}
	}
}

func flag(b bool) int {
	if b {
		return 1
	}
	return 0
}

// digest hashes counts as 4 bytes and numbers as 8, each with its low byte first.
type digest struct {
	hash    hash.Hash
	pending []byte
}

const digestChunk = 1 << 13

func newDigest() *digest { return &digest{sha256.New(), make([]byte, 0, digestChunk+8)} }

func (d *digest) flush() {
	d.hash.Write(d.pending)
	d.pending = d.pending[:0]
}

func (d *digest) sum() [sha256.Size]byte {
	d.flush()
	return [sha256.Size]byte(d.hash.Sum(nil))
}

func (d *digest) counts(list ...int) { digestWhole(d, list) }

func digestWhole[N ~int | ~int32](d *digest, list []N) {
	for _, n := range list {
		if d.pending = binary.LittleEndian.AppendUint32(d.pending, uint32(n)); len(d.pending) >= digestChunk {
			d.flush()
		}
	}
}

func (d *digest) numbers(list ...float64) {
	for _, x := range list {
		if d.pending = binary.LittleEndian.AppendUint64(d.pending, math.Float64bits(x)); len(d.pending) >= digestChunk {
			d.flush()
		}
	}
}

func (d *digest) expressions(list []claim.Linear) {
	d.counts(len(list))
	for _, l := range list {
		d.counts(len(l.Terms))
		d.numbers(l.Const, l.Err)
		for _, t := range l.Terms {
			d.counts(t.Var)
			d.numbers(t.Coef)
		}
	}
}

func (d *digest) graph(g *graph.Graph) {
	d.counts(g.Inputs, len(g.Layers), len(g.Outputs))
	digestWhole(d, g.Outputs)
	for _, layer := range g.Layers {
		switch l := layer.(type) {
		case *graph.Affine:
			d.counts(0, l.Len())
			d.affine(l)
		case *graph.Apply:
			d.counts(1, l.Len(), int(l.F.Kind))
			d.numbers(l.F.Param)
			digestWhole(d, l.In)
		case *graph.Product:
			d.counts(2, l.Len())
			digestWhole(d, l.A)
			digestWhole(d, l.B)
		}
	}
}

// affine leaves out the errors, which are worked out from the rest.
func (d *digest) affine(a *graph.Affine) {
	d.numbers(a.Bias...)
	d.counts(len(a.Blocks), len(a.Entries))
	seen := map[*graph.Weights]int{}
	for _, b := range a.Blocks {
		if _, shared := seen[b.W]; !shared {
			seen[b.W] = len(seen)
			d.numbers(b.W.Data()...)
		}
		d.counts(seen[b.W], len(b.Rows), len(b.Cols))
		digestWhole(d, b.Rows)
		digestWhole(d, b.Cols)
	}
	for _, e := range a.Entries {
		d.counts(int(e.Row), int(e.Col))
		d.numbers(e.W)
	}
}
