package engine

import (
	"encoding/binary"
	"slices"
)

// A second reader of proofs, which follows the grammar in docs/certificate-format.md and shares nothing with
// the checker. It lets tests take a proof apart. It knows no products.

// piece is some bytes, or else a block of pieces.
type piece struct {
	raw     []byte
	parts   []*piece
	counted bool // whether its length comes first
	half    bool // whether it is a side of a split in the proof of a case
	splits  bool
	ofCuts  bool // whether it is a run of anchored cuts
}

func (p *piece) bytes() []byte {
	out := slices.Clone(p.raw)
	for _, part := range p.parts {
		out = append(out, part.bytes()...)
	}
	if p.counted {
		return append(binary.AppendUvarint(nil, uint64(len(out))), out...)
	}
	return out
}

func (p *piece) leaves() (found []*piece) {
	if p.half && !p.splits {
		return []*piece{p}
	}
	for _, part := range p.parts {
		found = append(found, part.leaves()...)
	}
	return found
}

// blankCuts takes away every anchored cut, and counts their runs.
func (p *piece) blankCuts() (runs int) {
	if p.ofCuts {
		p.raw = make([]byte, len(p.raw))
		runs++
	}
	for _, part := range p.parts {
		runs += part.blankCuts()
	}
	return runs
}

// parser adds what it reads to a piece.
type parser struct {
	*piece
	rest    []byte
	inLemma bool
}

func (p *parser) natural() int {
	x, n := binary.Uvarint(p.rest)
	p.parts, p.rest = append(p.parts, &piece{raw: p.rest[:n]}), p.rest[n:]
	return int(x)
}

func (p *parser) skip(numbers int) {
	for range numbers {
		p.natural()
	}
}

func (p *parser) list(each func()) {
	for range p.natural() {
		each()
	}
}

func (p *parser) counted() []byte {
	length, n := binary.Uvarint(p.rest)
	data := p.rest[n:][:length]
	p.rest = p.rest[n+len(data):]
	return data
}

func (p *parser) block(data []byte, shape piece, inLemma bool) {
	inner := &parser{piece: &shape, rest: data, inLemma: inLemma}
	for len(inner.rest) > 0 {
		inner.step()
	}
	p.parts = append(p.parts, inner.piece)
}

func (p *parser) step() {
	switch p.natural() {
	case 0: // bound
		for range 1 + p.natural() {
			p.pass()
		}
	case 1: // split
		p.skip(2)
		p.splits = true
		p.block(p.counted(), piece{counted: true, half: !p.inLemma}, p.inLemma)
		p.block(p.rest, piece{half: !p.inLemma}, p.inLemma)
		p.rest = nil
	case 2: // sweep
		p.skip(p.natural())
		p.list(func() { p.skip(4 * p.natural()) })
		p.list(p.lemma)
	case 3:
		p.lemma()
	case 4: // advise
		p.skip(3)
	default: // refute or clip
		p.list(func() {
			p.skip(p.natural())
			p.block(p.counted(), piece{counted: true}, false)
		})
	}
}

func (p *parser) lemma() {
	p.skip(2)
	p.block(p.counted(), piece{counted: true}, true)
}

func (p *parser) pass() {
	p.natural()
	p.skip(2 * p.natural())
	if p.natural() == 0 {
		return
	}
	p.runs(false)
	p.runs(true)
	p.skip(2 * p.natural())
}

func (p *parser) runs(ofCuts bool) {
	p.natural()
	p.list(func() {
		p.natural()
		p.parts = append(p.parts, &piece{raw: p.counted(), counted: true, ofCuts: ofCuts})
	})
}

func parseProof(blocks []byte) *piece {
	p := &parser{piece: &piece{}, rest: blocks}
	for len(p.rest) > 0 {
		p.block(p.counted(), piece{counted: true}, false)
	}
	return p.piece
}
