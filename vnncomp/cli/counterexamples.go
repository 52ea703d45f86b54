package cli

import (
	"fmt"
	"strings"

	"deepmip/engine"
	"deepmip/vnncomp/internal/verify/instance"
)

// counterexampleFlags say which counterexamples verify is to find.
type counterexampleFlags struct {
	Counterexamples uint16  `placeholder:"N" help:"After sat, go on to find up to N counterexamples that lie far apart."`
	Worst           bool    `help:"After sat, go on to find the counterexample that meets its constraints on outputs with the most room to spare."`
	Gap             gapFlag `placeholder:"G" help:"With --worst, stop once no counterexample can be worse by more than this. Default: 0.0001."`
	Seed            uint64  `placeholder:"N" help:"Seed the random starts of the attack. With --threads 1, the same seed gives the same counterexamples."`
}

// goesOn reports whether the work may go on after the verdict sat.
func (f counterexampleFlags) goesOn() bool { return f.Worst || f.Counterexamples > 1 }

// counterexampleJSON is a point, with the parts of the property that it violates.
type counterexampleJSON struct {
	Inputs  []jsonNumber       `json:"inputs,omitempty"`
	Outputs []jsonNumber       `json:"outputs,omitempty"`
	Failed  []instance.Failure `json:"failed,omitempty"`
}

// counterexamplesJSON is what verify --json says after sat. The first counterexample stands at the top level.
type counterexamplesJSON struct {
	counterexampleJSON
	Tensors   *tensorsJSON         `json:"tensors,omitempty"`
	All       []counterexampleJSON `json:"counterexamples,omitempty"`
	Violation []jsonNumber         `json:"violation,omitempty"`
}

func (f counterexampleFlags) describe(in *instance.Instance, r engine.Result) counterexamplesJSON {
	described := counterexamplesJSON{Tensors: newTensorsJSON(in.Tensors())}
	for _, c := range r.Counterexamples {
		described.All = append(described.All, counterexampleJSON{jsonNumbers(c.Inputs), jsonNumbers(c.Outputs), in.Failures(c.Inputs, c.Outputs)})
	}
	if described.counterexampleJSON = described.All[0]; f.Counterexamples <= 1 {
		described.All = nil
	}
	if f.Worst {
		described.Violation = jsonNumbers([]float64{r.Violation.Lower, r.Violation.Upper})
	}
	return described
}

// explain says in lines of plain words what the first counterexample violates, and by how much.
func (c counterexamplesJSON) explain() string {
	const few = 3
	var text strings.Builder
	for _, f := range c.Failed[:min(len(c.Failed), few)] {
		fmt.Fprintf(&text, "It meets %s, on line %d.\n", f.Formula, f.Line)
	}
	if len(c.Failed) > few {
		fmt.Fprintln(&text, "--json lists more such comparisons.")
	}
	if c.Violation != nil {
		fmt.Fprintf(&text, "It has at least %.6g to spare, and no input has more than %.6g.\n", c.Violation[0], c.Violation[1])
	}
	return text.String()
}
