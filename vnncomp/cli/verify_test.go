package cli

import (
	"math"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"deepmip/engine"
)

var (
	distance = example("distance.onnx")
	holds    = example("distance.vnnlib")
	violated = example("distance-violated.vnnlib")
)

// distanceV2 asks the same as distance-violated.vnnlib.
const distanceV2 = `(vnnlib-version <2.0>)
(declare-network f (declare-input X float32 [1,2]) (declare-output Y float32 [1,1]))
(assert (and (>= X[0,0] -1) (<= X[0,0] 1) (>= X[0,1] -1) (<= X[0,1] 1)))
(assert (<= Y[0,0] 0.25))
`

// leftOpen is the reason that a method without a search gives.
const leftOpen = "this method's bounds leave it open. --method auto goes on to search"

func TestOnlyDeepMIPProvesTheExample(t *testing.T) {
	for method, verdict := range map[string]string{
		"deeppoly": "unknown", "alpha-crown": "unknown", "minimip": "unknown", "deepmip": "unsat", "auto": "unsat",
	} {
		reason := map[string]string{"unknown": leftOpen, "unsat": `^$`}[verdict]
		deepmip(t, "verify", distance, holds, "--method", method).expect(0, "^"+verdict+"\n$", reason)
	}
}

func TestWaysToNameTheNetwork(t *testing.T) {
	odd := save(t, "n=2, é.onnx", contents(distance))
	v2 := save(t, "v2.vnnlib", distanceV2)
	for _, args := range [][]string{
		{odd, v2},
		{v2, "--network", odd},
		{v2, "--network", filepath.Base(odd)},
		{"--network", "f=" + odd, v2},
		{"[('f', '" + filepath.Base(odd) + "')]", v2},
	} {
		p := deepmip(t, append([]string{"verify"}, args...)...)
		p.Dir = filepath.Dir(odd)
		p.expect(0, `^sat\nX float32 \[1,2\]\n`, `^$`)
	}
}

func TestWitness(t *testing.T) {
	result := filepath.Join(t.TempDir(), "result.txt")
	printed := deepmip(t, "verify", distance, violated, "--result", result).expect(0, `^sat\n\(\(X_0 `, `^$`)
	if written := contents(result); written != printed {
		t.Errorf("printed %q but wrote %q", printed, written)
	}
	deepmip(t, "check", distance, violated, result).expect(0, `^strict\n`, `^$`)
	deepmip(t, "check", holds, result, "--network", distance).expect(1, `^rejected\n.*Y_0`, `^$`)
}

func TestSerialiseAssignments(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	deepmip(t, "verify", distance, save(t, "v2.vnnlib", distanceV2), "--serialise-assignments", dir).expect(0, `^sat\n$`, `^$`)
	// The shape [1,1], the type float32, the name and four bytes of data.
	if y := contents(filepath.Join(dir, "Y.pb")); len(y) != 15 || y[:11] != "\x08\x01\x08\x01\x10\x01\x42\x01Y\x4a\x04" {
		t.Errorf("Y.pb is %q", y)
	}
}

func TestVerifyJSON(t *testing.T) {
	var got struct {
		Verdict, Stage  string
		Inputs, Outputs []float64
	}
	deepmip(t, "verify", distance, violated, "--json").decode(&got)
	if got.Verdict != "sat" || got.Stage == "" || len(got.Inputs) != 2 || len(got.Outputs) != 1 {
		t.Fatalf("got %+v", got)
	}
	y := 2 * max(math.Abs(got.Inputs[0]-0.5), math.Abs(got.Inputs[1]-0.5))
	if y > 0.25 || math.Abs(y-got.Outputs[0]) > 1e-6 {
		t.Errorf("%+v is no counterexample: the output is %v", got, y)
	}
}

func TestBadInput(t *testing.T) {
	query := contents(holds)
	for want, files := range map[string][2]string{
		`absent\.onnx`:   {"absent.onnx", holds},
		`absent\.vnnlib`: {distance, "absent.vnnlib"},
		`cut\.onnx`:      {save(t, "cut.onnx", contents(distance)[:150]), holds},
		`cut\.vnnlib:\d`: {distance, save(t, "cut.vnnlib", query[:len(query)-5])},
		`brighter\.onnx`: {example("brighter.onnx"), holds},
		`swapped`:        {holds, distance},
	} {
		deepmip(t, "verify", files[0], files[1]).expect(1, `^$`, `^deepmip: .*`+want)
	}
	deepmip(t, "verify", holds).expect(2, `^$`, "--network")
	own := save(t, "own.vnnlib", query)
	deepmip(t, "verify", distance, own, "--result", own).expect(1, `^$`, "overwrite")
	deepmip(t, "verify", distance, holds, "--result", filepath.Join("absent", "result.txt")).expect(1, `^$`, "absent")
}

func TestBounds(t *testing.T) {
	for method, upper := range map[string]float64{"alpha-crown": 2, "deepmip": 1} {
		var got struct {
			Outputs [][2]float64
			Neurons [][][2]float64
		}
		deepmip(t, "bounds", distance, holds, "--method", method, "--neurons", "--json").decode(&got)
		if len(got.Outputs) != 1 || got.Outputs[0][0] > 0 || got.Outputs[0][1] < upper || got.Outputs[0][1] > upper+0.05 {
			t.Errorf("%s: the output is in %v, want an upper bound near %v", method, got.Outputs, upper)
		}
		if len(got.Neurons) != 2 || len(got.Neurons[0]) != 2 || len(got.Neurons[1]) != 4 {
			t.Errorf("%s: the neurons are %v", method, got.Neurons)
		}
	}
	deepmip(t, "bounds", distance, holds).expect(0, `^value +lower +upper\nY_0 +\S+ +\S+\n$`, boundsScope)
	deepmip(t, "bounds", distance, holds, "--arithmetic=real").expect(0, `^value `, `^deepmip: the bounds hold in real arithmetic only`)
}

const boundsScope = `^deepmip: the bounds hold in real arithmetic and with a statistical allowance for a runtime's rounding\ndeepmip: each bound on an output is within \S+ of a value that it takes\n$`

// With the first input at least 0.25 from the centre of the unit square, the output is at least 0.5.
func TestBoundsAndInspectKeepAHole(t *testing.T) {
	const square = `(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real)
		(assert (and (>= X_0 0) (<= X_0 1) (>= X_1 0) (<= X_1 1) (<= Y_0 0.25)))`
	var got struct {
		Outputs [][2]float64
		Relaxed bool
	}
	holed := save(t, "hole.vnnlib", square+"(assert (>= (abs (- X_0 0.5)) 0.25))")
	deepmip(t, "bounds", distance, holed, "--json").decode(&got)
	if math.Abs(got.Outputs[0][0]-0.5) > 1e-3 || got.Relaxed {
		t.Errorf("got %+v, want a lower bound near 0.5", got)
	}
	deepmip(t, "inspect", distance, holed).expect(0, `(abs|\|).*X_0 - 0\.5`, `^$`)

	band := save(t, "band.vnnlib", square+"(assert (>= (abs (- X_0 X_1)) 0.25))")
	deepmip(t, "bounds", distance, band).expect(0, `^value `, "hold other inputs too")
	deepmip(t, "bounds", distance, band, "--json").expect(0, `"relaxed":true`, `^$`)
}

func TestBoundsUseTheQuerysNames(t *testing.T) {
	query := save(t, "v2.vnnlib", strings.ReplaceAll(distanceV2, "Y", "gap"))
	deepmip(t, "bounds", distance, query).expect(0, `\ngap\[0,0\] +\S+ +\S+\n$`, boundsScope)
	deepmip(t, "bounds", distance, query, "--json").expect(0, `^{"arithmetic":"statistical","outputs":\[\[\S+\]\],"names":\["gap\[0,0\]"\],`, `^$`)
}

func TestAnInputWithoutBoundsGetsAVerdictOrIsNamed(t *testing.T) {
	open := strings.Replace(contents(holds), "(assert (<= X_1 1))", "", 1)
	deepmip(t, "verify", distance, save(t, "open.vnnlib", open)).expect(0, `^sat\n`, `^$`)

	// No input meets this, but products of an unbounded input leave no way to a proof.
	query := save(t, "product.vnnlib", open+"(assert (< (* X_1 X_1 X_1) (* X_1 X_1)))\n(assert (>= X_1 2))")
	result := filepath.Join(t.TempDir(), "result.txt")
	deepmip(t, "verify", distance, query).expect(0, `^unknown\n$`, `^deepmip: input X_1 has no finite upper bound`)
	deepmip(t, "verify", distance, query, "--json").expect(0, `"verdict":"unknown","reason":"input X_1 `, `^$`)
	deepmip(t, "run-instance", distance, query, result, "300").expect(0, `^unknown\n$`, "X_1")
	if got := contents(result); got != "unknown\n" {
		t.Errorf("the result file says %q", got)
	}
}

func TestStrictExitCodes(t *testing.T) {
	deepmip(t, "verify", distance, holds, "--strict").expect(0, `^unsat\n$`, `^$`)
	deepmip(t, "verify", distance, violated, "--strict").expect(10, `^sat\n`, `^$`)
	deepmip(t, "verify", distance, holds, "--strict", "--method", "deeppoly").expect(20, `^unknown\n$`, leftOpen)
	deepmip(t, "verify", distance, holds, "--strict", "--timeout", "1e-9").expect(20, `^timed-out\n$`, `^$`)
	deepmip(t, "verify", "absent.onnx", holds, "--strict").expect(1, `^$`, "absent")
}

func TestExplain(t *testing.T) {
	open := engine.Result{Progress: engine.Progress{Stage: "bounding", Open: 2, Gap: 0.75}}
	want := "No answer: deeppoly found neither a proof nor a counterexample after 1.000 s (stage: bounding).\n" +
		"With 2 cases open, the best bound is 0.75 short of a proof.\n" +
		"Without --method, the search goes on until it has an answer."
	if got := explain(open, engine.DeepPoly, stopped{}, time.Second); got != want {
		t.Errorf("got %q", got)
	}
}

// The margin is 0.2% of the root bound. Gradient steps make no progress on it, however many neurons are split.
func TestAThinMarginOnASmallNetworkIsProved(t *testing.T) {
	deepmip(t, "verify", "testdata/thin/model.onnx", "testdata/thin/query.vnnlib", "--threads", "1", "--timeout", "120").expect(0, `^unsat\n$`, `^$`)
}
