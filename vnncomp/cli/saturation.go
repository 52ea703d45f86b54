package cli

import (
	"context"
	"slices"
	"time"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/vnncomp/internal/instance"
)

const saturationReason = "the property holds with exact int8 sums, but fails where they saturate, " +
	"as in onnxruntime on x86 without VNNI: choose with --int8-sums"

// failsIfSaturated reports whether a short attack breaks a property of a quantised model on the
// processors that saturate its sums. It does not look if the flags have said which function is meant.
func (c *verifyCmd) failsIfSaturated(ctx context.Context, proved engine.Problem, opts engine.Options) bool {
	if c.Int8Sums != "" || c.Arithmetic == engine.Real || !slices.ContainsFunc(proved.Networks, (*network.Network).MaySaturate) {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, max(time.Second, time.Since(started)))
	defer cancel()
	other := c.instanceArgs
	other.Int8Sums = saturating
	in, err := await(ctx, func() (*instance.Instance, error) { return other.load(ctx) })
	if err != nil { // not every product has a saturating form, and a pipe cannot be read again
		return false
	}
	result, err := engine.Verify(ctx, in.Problem(), engine.Options{Method: engine.DeepPoly, Arithmetic: engine.Real, Threads: opts.Threads, Memory: opts.Memory})
	return err == nil && result.Verdict == engine.Sat
}
