package engine

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"

	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/portfolio"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/work"
	"deepmip/engine/network"
)

// reading is a problem with one choice of the function that each network computes: the model as it is
// written, or a variant that a runtime may make of it.
type reading struct {
	query *prepare.Query
	cause string // when a runtime computes it, in words that fit after "where"; empty for the models as written

	outcome       portfolio.Outcome
	ended, proved bool
}

// mostReadings limits the combinations of the variants of several networks.
const mostReadings = 32

// readings lists those of a problem that matter in an arithmetic, with the models as written first. opaque,
// unless empty, is the cause of a variant whose function is not known.
// Each of the edits changes the problem before it is prepared.
func (p Problem) readings(arithmetic run.Arithmetic, edits ...func(*prepare.Problem)) (readings []*reading, opaque string, err error) {
	choices, opaque := p.choices(arithmetic)
	for _, c := range choices {
		p.Networks = c.networks
		problem := p.internal()
		problem.KeepsCases = len(choices) > 1
		for _, edit := range edits {
			edit(&problem)
		}
		query, err := prepare.New(problem)
		if err != nil {
			return nil, "", err
		}
		readings = append(readings, &reading{query: query, cause: strings.Join(c.causes, ", and ")})
	}
	return readings, opaque, nil
}

// choice is the networks of one reading.
type choice struct {
	networks []*network.Network
	causes   []string
}

func (p Problem) choices(arithmetic run.Arithmetic) (choices []choice, opaque string) {
	if arithmetic == run.Real {
		return []choice{{networks: asWritten(p.Networks)}}, ""
	}
	choices = []choice{{networks: p.Networks}}
	for i, n := range p.Networks {
		if n == nil || slices.Index(p.Networks, n) < i { // one file is run in one way
			continue
		}
		m, earlier := (*graph.Model)(n), choices
		if machine.ScalesLeaveRange(m.Graph()) {
			opaque = "a runtime multiplies several constant factors together, whose product does not fit float32"
		}
		for _, variant := range m.Variants() {
			if variant.Graph == nil || len(choices)+len(earlier) > mostReadings {
				opaque = variant.Cause
				continue
			}
			varied := (*network.Network)(graph.NewModel(variant.Graph, m.Inputs(), m.Outputs()))
			for _, c := range earlier {
				networks := slices.Clone(c.networks)
				for k := range networks {
					if p.Networks[k] == n {
						networks[k] = varied
					}
				}
				choices = append(choices, choice{networks, append(slices.Clip(c.causes), variant.Cause)})
			}
		}
	}
	return choices, opaque
}

// asWritten returns some networks without the premises that only a runtime needs.
func asWritten(networks []*network.Network) []*network.Network {
	ofRuntime := func(p graph.Premise) bool { return p.OfRuntime }
	written := slices.Clone(networks)
	for i, n := range networks {
		m := (*graph.Model)(n)
		if first := slices.Index(networks, n); first < i {
			written[i] = written[first]
		} else if n != nil && slices.ContainsFunc(m.Graph().Premises, ofRuntime) {
			g := *m.Graph()
			g.Premises = slices.DeleteFunc(slices.Clone(g.Premises), ofRuntime)
			written[i] = (*network.Network)(graph.NewModel(&g, m.Inputs(), m.Outputs()))
		}
	}
	return written
}

// explain says why a reading is open, given whether the models as written are proved.
func (r *reading) explain(writtenProved bool) string {
	if !writtenProved {
		return r.outcome.Reason
	}
	return fmt.Sprintf("there is no proof where %s. The property holds for the model as written, which --arithmetic real proves", r.cause)
}

// whyOpen is the reason for Unknown where no step has given one.
func (v *verification) whyOpen() string {
	switch gap := v.progress.Gap; {
	case v.settings.Method != run.Auto:
		return "this method's bounds leave it open. --method auto goes on to search"
	case !(gap < math.Inf(1)):
		return "the bounds are not finite, or too large for the memory. Narrow the ranges of the inputs, or raise --memory"
	default:
		return fmt.Sprintf("the search can split no further, and its bound misses by %.2g. The property holds or fails with next to no margin, "+
			"or an equality leaves no room for a counterexample: move the threshold a little, or give the equality a tolerance", max(gap, 0))
	}
}

func (p Problem) plain() bool {
	return !slices.ContainsFunc(p.Networks, func(n *network.Network) bool { return !n.Plain() })
}

// needsRuntime reports whether a proof must be held against the runtime, since the models have more than plain layers.
func (v *verification) needsRuntime() bool {
	asRun := v.settings.Arithmetic == run.Either || v.settings.Arithmetic == run.Machine
	return v.Runtime != nil && asRun && v.opaque == "" && len(v.Regions) > 0 && !v.plain()
}

// loadRuntime starts to load the runtime if any verdict will need it, for that takes longer than many
// proofs. It returns a function that waits for the end.
func (v *verification) loadRuntime() (wait func()) {
	var loading sync.WaitGroup
	if v.needsRuntime() && v.settings.Threads > 1 {
		loading.Go(func() { _, _ = v.Runtime(make([]float64, len(v.Regions[0].Lower))) })
	}
	return loading.Wait
}

// discrepancy says how the runtime differs from all the readings, if it does.
func (v *verification) discrepancy(ctx context.Context) string {
	if !v.needsRuntime() {
		return ""
	}
	judges := make([]*witness.Judge, len(v.readings))
	for i, r := range v.readings {
		judges[i] = &witness.Judge{Query: r.query, Runtime: v.Runtime, Task: work.Of(ctx)}
	}
	if d := portfolio.Compare(ctx, judges); d != nil {
		return fmt.Sprintf("onnxruntime runs it, since at one input that gives %.9g for output %d in place of %.9g", d.Run, d.Output, d.Replayed)
	}
	if ctx.Err() != nil {
		return "it has not been compared with the runtime"
	}
	return ""
}
