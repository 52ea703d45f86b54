package cli

import (
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/alecthomas/kong"

	"deepmip/engine"
)

// engineFlags are the flags of every command that runs the engine.
type engineFlags struct {
	Method   engine.Method `enum:"auto,deeppoly,alpha-crown,prima,minimip,deepmip" default:"auto" placeholder:"M" help:"One of deeppoly, alpha-crown, prima, minimip, deepmip and auto. Only auto, the default, searches until it has an answer."`
	Solver   engine.Solver `enum:"builtin,highs" default:"builtin" placeholder:"NAME" help:"What solves the MIPs: builtin, the default, or highs."`
	Device   engine.Device `default:"auto" placeholder:"NAME" help:"Where long proofs run: auto, the default, adds a GPU to the cores if there is one; cpu uses only the cores; opencl or opencl:N requires a device of \"deepmip devices\"."`
	NoAttack bool          `help:"Skip the gradient attack."`
	Threads  uint16        `placeholder:"N" help:"Threads to use. Default: one for each core."`
	Budget   uint32        `placeholder:"NODES" help:"Branch-and-bound nodes for each MIP of minimip and deepmip."`
	memoryFlag
}

// apply sets up the garbage collector for the flags' memory, and returns the engine's options.
func (f engineFlags) apply() engine.Options {
	return engine.Options{
		Method:   f.Method,
		Solver:   f.Solver,
		Device:   f.Device,
		NoAttack: f.NoAttack,
		Threads:  int(f.Threads),
		Budget:   int(f.Budget),
		Memory:   f.limitMemory() / 2, // the rest is for the network, the query and garbage
	}
}

// timeLimit is a flag in seconds, which may have a fraction. Its zero value means no limit.
type timeLimit time.Duration

// Decode implements kong.MapperValue.
func (t *timeLimit) Decode(ctx *kong.DecodeContext) error {
	var text string
	if err := ctx.Scan.PopValueInto("seconds", &text); err != nil {
		return err
	}
	seconds, err := strconv.ParseFloat(text, 64)
	if err != nil || !(seconds > 0) {
		return fmt.Errorf("expected a positive number of seconds, such as 60 or 0.5, but got %q", text)
	}
	const century = 100 * 365 * 24 * 3600 // well inside the range of a Duration
	*t = timeLimit(math.Ceil(min(seconds, century) * float64(time.Second)))
	return nil
}

// gapFlag is how near an optimisation must come. Its zero value leaves that to the engine.
type gapFlag float64

// Decode implements kong.MapperValue.
func (g *gapFlag) Decode(ctx *kong.DecodeContext) error {
	var text string
	if err := ctx.Scan.PopValueInto("number", &text); err != nil {
		return err
	}
	gap, err := strconv.ParseFloat(text, 64)
	if err != nil || !(gap > 0) || math.IsInf(gap, 1) {
		return fmt.Errorf("expected a positive number, such as 0.01 or 1e-6, but got %q", text)
	}
	*g = gapFlag(gap)
	return nil
}
