package lower

import (
	"fmt"

	"deepmip/engine/onnx/internal/decode"
)

// failure unwinds a lowering, as go/parser unwinds a parse, so that lowerings can be written as
// formulas. It never leaves the package.
type failure struct{ err error }

// fail gives up on a model that is invalid or over a limit.
func fail(format string, args ...any) { panic(failure{fmt.Errorf(format, args...)}) }

// refuse gives up on something valid that is not implemented. The text names that thing.
func refuse(format string, args ...any) {
	panic(failure{decode.Unsupported(fmt.Sprintf(format, args...))})
}

// refuseWith is refuse with advice on a way round.
func refuseWith(advice, format string, args ...any) {
	panic(failure{fmt.Errorf("%w: %s", decode.Unsupported(fmt.Sprintf(format, args...)), advice)})
}

// disputed is the reason to refuse what has two meanings: either could be the wrong network.
const disputed = "on which ONNX and onnxruntime disagree,"

// attempt runs f, and returns the error with which it gave up.
func attempt(f func()) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case failure:
			err = r.err
		default:
			panic(r)
		}
	}()
	f()
	return nil
}
