package bab

import (
	"testing"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
)

func TestBoundsFallOnlyByTheRiseSinceTheyWereFound(t *testing.T) {
	level := spec.NewLevel(10)
	objective, constraint := spec.Atom{Row: 0, Sign: 1, Level: level}, spec.Atom{Row: 1, Sign: 1}
	for _, c := range []struct {
		goal spec.Goal
		want float64
	}{
		{spec.Goal{objective}, 4},
		{spec.Goal{objective, constraint}, 5}, // the bound may be that of the constraint
	} {
		level.Raise(level.Height() + 2)
		result := &bound.Result{Node: bound.Node{Goal: c.goal, Upper: 5, Candidates: []bound.Split{{}}}}
		b := new(Neurons).nodeOf(result, progress{}).problem
		level.Raise(level.Height() + 1)
		b.catchUp()
		if b.catchUp(); !(c.want-1e-12 < b.Upper && b.Upper < c.want+1e-12) {
			t.Errorf("with %d atoms, a rise of 1 takes the bound 5 to %v, not to %v", len(c.goal), b.Upper, c.want)
		}
	}
}
