package cli

import (
	"context"
	"errors"
	"fmt"

	"deepmip/vnncomp/internal/verify/instance"
)

// runInstance is the body of run_instance.sh, and no interface of its own. Its arguments are
// ONNX VNNLIB RESULT_FILE TIMEOUT and then flags of verify. The harness ignores the result file
// after a non-zero exit, so whatever goes wrong is told by that file, if it can be written.
func runInstance(ctx context.Context, args []string) int {
	if len(args) < 4 {
		fail(errors.New("run-instance is for run_instance.sh; use verify"))
		return exitUsage
	}
	model, query, result, timeout := args[0], args[1], args[2], args[3]
	flags := append([]string{"--timeout=" + timeout, "--result=" + result}, args[4:]...)
	verify := new(verifyCmd)
	parser := newParser(verify)
	_, err := parser.parse(ctx, append(flags, "--", model, query))
	verify.verdictOnly, verify.Lenient = true, true
	if err != nil {
		err = fmt.Errorf("run_instance.sh or DEEPMIP_FLAGS: %w", err)
	} else if err = verify.Run(ctx); err == nil {
		return 0
	}
	fail(err)
	if (instanceArgs{Files: []string{model, query}}).guard().Claim(ctx, "--result", result) != nil {
		return exitFailure
	}
	if !verify.resultWritten && instance.WriteResult(result, errorWord(err), nil) != nil {
		return exitFailure
	}
	return 0
}
