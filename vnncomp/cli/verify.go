package cli

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"time"

	"deepmip/engine"
	"deepmip/vnncomp/internal/benchmark/batch"
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/verify/instance"
)

type verifyCmd struct {
	instanceArgs
	Timeout timeLimit `placeholder:"SECONDS" help:"Answer and exit within this time from the start. Default: no limit."`
	engineFlags
	arithmeticFlag
	Result               string `placeholder:"FILE" help:"Also write the verdict and the witness as a VNN-COMP result file."`
	SerialiseAssignments string `placeholder:"DIR" help:"Do not print the witness, but write an ONNX tensor for each variable as DIR/NAME.pb."`
	JSON                 bool   `help:"Print one JSON object."`
	Lenient              bool   `help:"Accept what the competition asks and the VNN-LIB standard forbids: a model for an equal-to network, and machine types for an operator that supports lists as real."`
	counterexampleFlags
	certificateFlag
	strictFlag

	verdictOnly   bool // leave the witness to the result file
	resultWritten bool
	outputs       *outfile.Guard
}

// arithmeticFlag chooses what a proof or a bound must hold for.
type arithmeticFlag struct {
	Arithmetic engine.Arithmetic `enum:",auto,real,machine" default:"" placeholder:"A" help:"What a proof must hold for. auto, the default, covers the model as it is run, with an allowance for rounding that is the worst case where that is cheap and statistical otherwise. machine accepts only the worst case. real covers only the model as written, in exact arithmetic, which is also enough by default for a query that declares real."`
}

func (*verifyCmd) Help() string {
	return `A query describes the bad behaviour. So the first line printed is "unsat" if the property holds, "sat" if it is violated, and otherwise "unknown" or "timed-out". A witness follows "sat". Without --strict, every verdict exits with 0.

Examples:

	deepmip verify model.onnx property.vnnlib
	deepmip verify model.onnx property.vnnlib --method deepmip --timeout 60 --json
	deepmip verify model.onnx property.vnnlib --certificate proof.cert
	deepmip verify model.onnx property.vnnlib --worst --counterexamples 20 --seed 1 --json
	deepmip verify equivalent.vnnlib --network f=a.onnx --network g=b.onnx`
}

// answer is a result with its witness in the query's format.
type answer struct {
	engine.Result
	witness   []byte
	others    []byte // the witnesses of further counterexamples
	described counterexamplesJSON
}

func (c *verifyCmd) Run(ctx context.Context) error {
	if err := c.reserveResult(ctx); err != nil {
		return err
	}
	ctx, cancel := withLimit(ctx, c.Timeout)
	defer cancel()
	status := showStatus()
	var ans answer
	var err error
	if c.goesOn() { // what it has found by the end must not be lost
		ans, err = awaitAnytime(ctx, c.Timeout, func(ctx context.Context) (answer, error) { return c.solve(ctx, status) })
	} else {
		ans, err = await(ctx, func() (answer, error) { return c.solve(ctx, status) })
	}
	ending := stopped{cmp.Or(context.Cause(ctx), context.DeadlineExceeded)}
	if errors.As(err, &ending) {
		ans.Result, err = engine.Result{Verdict: engine.Timeout, Progress: status.latest()}, nil
	}
	word := ans.Verdict.String()
	if err != nil {
		word, ans = errorWord(err), answer{}
	}
	writeErr := c.writeResult(word, ans.witness)
	c.resultWritten = writeErr == nil
	status.close()
	if err != nil {
		return err
	}
	certificate, certificateErr := c.writeCertificate(ans.Result)
	printErr := c.print(ans, certificate)
	if ans.Empty {
		fmt.Fprintln(os.Stderr, "deepmip: warning:", batch.EmptyRegion)
	}
	if status.onTerminal() {
		fmt.Fprintln(os.Stderr, explain(ans.Result, c.Method, ending, time.Since(started)))
		fmt.Fprint(os.Stderr, ans.described.explain())
	} else if ans.Reason != "" && !c.JSON {
		fmt.Fprintln(os.Stderr, "deepmip:", ans.Reason)
	}
	if err := errors.Join(writeErr, certificateErr, printErr); err != nil {
		return err
	}
	return c.outcome(ans.Verdict == engine.Sat, ans.Verdict != engine.Unsat)
}

func (c *verifyCmd) solve(ctx context.Context, status *statusLine) (answer, error) {
	opts := c.apply()
	opts.Progress = status.update
	opts.Certify = c.Certificate != ""
	opts.Counterexamples, opts.Worst, opts.Gap, opts.Seed = int(c.Counterexamples), c.Worst, float64(c.Gap), c.Seed
	in, err := c.load(ctx)
	if err == nil {
		err = c.refuseSurplusModels(in)
	}
	if err != nil {
		return answer{}, err
	}
	if c.SerialiseAssignments != "" {
		if err := in.ReserveTensors(ctx, c.outputs, c.SerialiseAssignments); err != nil {
			return answer{}, err
		}
	}
	opts.Arithmetic = c.Arithmetic
	opts.TimeLimit = time.Duration(c.Timeout)
	result, err := engine.Verify(ctx, in.Problem(), opts)
	if err = cmp.Or(err, c.refuseUnsoundTypes(in, result)); err != nil || result.Verdict != engine.Sat {
		return answer{Result: result}, err
	}
	var witness, others bytes.Buffer
	if err := in.WriteWitness(&witness, result.Inputs, result.Outputs); err != nil {
		return answer{}, err
	}
	for _, other := range result.Counterexamples[1:] {
		others.WriteByte('\n')
		if err := in.WriteWitness(&others, other.Inputs, other.Outputs); err != nil {
			return answer{}, err
		}
	}
	if c.SerialiseAssignments != "" {
		err = in.WriteTensors(c.SerialiseAssignments, result.Inputs, result.Outputs)
	}
	ans := answer{Result: result, witness: witness.Bytes(), others: others.Bytes()}
	if c.JSON || status.onTerminal() { // a harness should not wait for it
		ans.described = c.describe(in, result)
	}
	return ans, err
}

// reserveResult finds an unwritable path before the work is done, and writes what a crash leaves.
func (c *verifyCmd) reserveResult(ctx context.Context) error {
	if c.Result+c.Certificate+c.SerialiseAssignments == "" {
		return nil
	}
	c.outputs = c.guard()
	if err := cmp.Or(c.outputs.Claim(ctx, "--result", c.Result), c.outputs.Claim(ctx, "--certificate", c.Certificate), c.expectWritable()); err != nil {
		return err
	}
	if info, err := os.Stat(c.Result); err == nil && !info.Mode().IsRegular() && !info.IsDir() {
		return nil // what goes into a pipe cannot be replaced
	}
	return c.writeResult("error", nil)
}

func (c *verifyCmd) writeResult(word string, witness []byte) error {
	if c.Result == "" {
		return nil
	}
	return instance.WriteResult(c.Result, word, witness)
}

// errorWord is what a result file says when err prevents a verdict.
func errorWord(err error) string {
	if errors.Is(err, errors.ErrUnsupported) {
		return "unknown"
	}
	return "error"
}

func (c *verifyCmd) print(ans answer, certificate certificateJSON) error {
	word := ans.Verdict.String()
	if ans.Verdict == engine.Timeout {
		word = "timed-out" // the standard's word; result files have the competition's
	}
	if c.JSON {
		return printJSON(struct {
			Verdict    string            `json:"verdict"`
			Arithmetic engine.Arithmetic `json:"arithmetic,omitempty"`
			Empty      bool              `json:"empty,omitempty"`
			Reason     string            `json:"reason,omitempty"`
			Seconds    float64           `json:"seconds"`
			Stage      string            `json:"stage"`
			OpenCases  int               `json:"open_cases"`
			Gap        jsonNumber        `json:"gap"`
			Nodes      int64             `json:"nodes"`
			Work       int64             `json:"work"`
			counterexamplesJSON
			certificateJSON
		}{
			word, ans.Arithmetic, ans.Empty, ans.Reason, time.Since(started).Round(time.Microsecond).Seconds(), ans.Stage, ans.Open, jsonNumber(ans.Gap), ans.Nodes, ans.Work,
			ans.described, certificate,
		})
	}
	if c.verdictOnly || c.SerialiseAssignments != "" {
		ans.witness, ans.others = nil, nil
	}
	_, err := fmt.Printf("%s\n%s%s", word, ans.witness, ans.others)
	return err
}

func printJSON(value any) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetEscapeHTML(false) // formulas have < and >
	return encoder.Encode(value)
}

// jsonNumber is written as null where it is not finite, since JSON has no such numbers.
type jsonNumber float64

// MarshalJSON implements json.Marshaler.
func (n jsonNumber) MarshalJSON() ([]byte, error) {
	if math.IsInf(float64(n), 0) || math.IsNaN(float64(n)) {
		return []byte("null"), nil
	}
	return json.Marshal(float64(n))
}

func jsonNumbers(values []float64) []jsonNumber {
	numbers := make([]jsonNumber, len(values))
	for i, v := range values {
		numbers[i] = jsonNumber(v)
	}
	return numbers
}
