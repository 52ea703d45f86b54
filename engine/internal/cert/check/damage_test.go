package check

import (
	"errors"
	"runtime"
	"slices"
	"strings"
	"testing"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
)

// part is a whole proof of a claim with one case, whose steps run in that case's box.
func part(steps []byte) []byte {
	head := natural(nil, int(claim.Real), 1, 0, 1, 0, AsGiven)
	return block(head, block(natural(nil, Refute, 1, 1, 0), steps))
}

// proof is well formed, and has steps of every kind.
func (f *forger) proof() []byte {
	steps := f.sweep()
	for range 4 {
		steps = append(steps, f.step()...)
	}
	if f.IntN(3) == 0 {
		lists, _ := f.keep()
		return part(block(append(natural(steps, Reduce), lists...), append(f.sweep(), f.bound()...)))
	}
	steps = block(natural(steps, Clip, 1, 1, 0), f.bound())
	steps = reals(natural(steps, Clauses, 1, 0), f.number())
	steps = block(natural(steps, 3, 1, 0, 0), f.bound())
	steps = block(natural(steps, 1, 1, 0), f.bound())
	return part(natural(steps, 0, 2, 1, 0))
}

// damage changes a few bytes. Most changes keep the length, so that the blocks around them are still read.
func (f *forger) damage(proof []byte) []byte {
	proof = slices.Clone(proof)
	for range 1 + f.IntN(3) {
		switch at := f.IntN(len(proof)); f.IntN(8) {
		case 0:
			proof = proof[:at+1]
		case 1:
			proof = slices.Insert(proof, at, byte(f.IntN(256)))
		case 2:
			copy(proof[at:], natural(nil, 1<<f.IntN(63)-1))
		case 3:
			copy(proof[at:], proof[f.IntN(len(proof)):][:1])
		default:
			proof[at] = byte(f.IntN([]int{3, 8, 256}[f.IntN(3)]))
		}
	}
	return proof
}

// expectCheapRejection requires that a number in a proof cannot ask for memory that the proof's length does not justify.
func expectCheapRejection(t *testing.T, c *claim.Claim, proof []byte) {
	t.Helper()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := Format1(t.Context(), c, proof, 2)
	runtime.ReadMemStats(&after)
	if _, rejected := errors.AsType[*Rejection](err); !rejected {
		t.Fatalf("got %v for the proof %x of a false claim", err, proof)
	}
	if used := after.TotalAlloc - before.TotalAlloc; used > uint64(1<<20+depthBytes*len(proof)) {
		t.Fatalf("the proof %x took %d bytes", proof, used)
	}
}

func TestDamagedProofsAreRejected(t *testing.T) {
	for seed := range *forgeries / 4 {
		if f, c := forge(seed); c != nil {
			proof := f.proof()
			expectCheapRejection(t, c, proof)
			for range 10 {
				expectCheapRejection(t, c, f.damage(proof))
			}
		}
	}
}

func FuzzCheck(f *testing.F) {
	for seed := range 20 {
		if forger, c := forge(seed); c != nil {
			f.Add(uint8(seed), forger.proof())
		}
	}
	f.Fuzz(func(t *testing.T, seed uint8, proof []byte) {
		if _, c := forge(int(seed)); c != nil {
			expectCheapRejection(t, c, proof)
		}
	})
}

// wide is a false claim about a layer of many ReLUs.
func wide(n int) *claim.Claim {
	g := &graph.Graph{Inputs: 1}
	g.Outputs = g.Add(&graph.Apply{In: make([]graph.Value, n)})[:1]
	model := graph.NewModel(g, []graph.Port{{Shape: []int{1}}}, []graph.Port{{Shape: []int{1}}})
	region := claim.Region{Lower: []float64{-1}, Upper: []float64{1}, Cases: [][]claim.Linear{{{Terms: []claim.Term{{Coef: -1, Var: 1}}}}}}
	return claim.Of(&claim.Problem{Models: []*graph.Model{model}, Regions: []claim.Region{region}})
}

func TestAProofCannotHoldMoreThanTheLimit(t *testing.T) {
	// A byte of the proof asks for a frame, which has a place for each value.
	sweep := append(natural(nil, Sweep, 0, MaxFrames), make([]byte, MaxFrames+1)...)
	proof, c := part(sweep), wide(1<<16)
	r := &reader{data: proof, end: len(proof)}
	w := startPart(t.Context(), r, readHead(r, c))
	const room = 4 << 20
	w.held.Store(maxHeld - room)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err := func() (err error) {
		defer catch(&err)
		w.block(r.block(), aim{closing: true})
		return nil
	}()
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; err == nil || !strings.Contains(err.Error(), "more than 1024 MiB") || used > room+room/8 {
		t.Errorf("with room for %d bytes, the check took %d and ended with %v", room, used, err)
	}
}
