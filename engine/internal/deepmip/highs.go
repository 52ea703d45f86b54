package deepmip

import (
	"context"
	"math"

	"deepmip/engine/internal/highs"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

// HiGHS solves each objective as a MIP of its own.
func HiGHS(library *highs.Library) Solver {
	return func(ctx context.Context, p *Shallow, nodes int) []float64 {
		rows := p.rows()
		uppers := make([]float64, len(p.Objectives))
		work.Of(ctx).Each(len(uppers), len(uppers), func(_, i int) {
			if uppers[i] = math.Inf(1); ctx.Err() == nil {
				problem, rest := p.single(p.Objectives[i], rows)
				uppers[i] = sumUp(library.Maximize(ctx, problem, highs.Limits{Nodes: nodes, Target: -rest}), rest)
			}
		})
		return uppers
	}
}

// single writes one objective over the neurons and inputs that it uses. The objective is at most
// the problem's maximum plus rest, which also covers the errors of the biases and of this rewriting.
func (p *Shallow) single(o Objective, rows [][]graph.Entry) (problem highs.Shallow, rest float64) {
	column := map[graph.Value]int{}
	use := func(v graph.Value) int {
		if _, ok := column[v]; !ok {
			column[v] = len(column)
			problem.C, problem.Lo, problem.Hi = append(problem.C, element(o.Y, int(v))), append(problem.Lo, p.Lo[v]), append(problem.Hi, p.Hi[v])
		}
		return column[v]
	}
	for i, c := range o.Y {
		if c != 0 {
			use(graph.Value(i))
		}
	}
	var used []int
	terms := []float64{o.Const}
	for j, row := range rows {
		s, z := element(o.ReLU, j), element(o.Z, j)
		if s == 0 && z == 0 {
			continue
		}
		size := math.Abs(p.Map.Bias[j])
		for _, e := range row {
			i := use(e.Col)
			problem.C[i] += z * e.W
			size += math.Abs(e.W) * max(-p.Lo[e.Col], p.Hi[e.Col])
		}
		err := element(p.Map.BiasErr, j) + size*(p.Map.WeightErr+1e-12)
		terms, used = append(terms, z*p.Map.Bias[j], (math.Abs(s)+math.Abs(z))*err), append(used, j)
		problem.S, problem.B = append(problem.S, s), append(problem.B, p.Map.Bias[j])
		problem.L, problem.U = append(problem.L, p.L[j]-err), append(problem.U, p.U[j]+err)
	}
	problem.W = make([]float64, len(used)*len(column))
	for i, j := range used {
		for _, e := range rows[j] {
			problem.W[i*len(column)+column[e.Col]] += e.W
		}
	}
	return problem, sumUp(terms...)
}
