// Package fail lets a lowering give up without returning an error from every step, so that it can be written as a
// formula. Giving up is a panic, which Catch turns back into an error, as go/parser does with a failed parse.
package fail

import (
	"fmt"

	"deepmip/engine/onnx/internal/decode"
)

// failure is the value of such a panic.
type failure struct{ err error }

// Invalid gives up on a model that is invalid or over a limit.
func Invalid(format string, args ...any) { panic(failure{fmt.Errorf(format, args...)}) }

// Unsupported gives up on something valid that is not implemented. The text names that thing.
func Unsupported(format string, args ...any) {
	panic(failure{decode.Unsupported(fmt.Sprintf(format, args...))})
}

// UnsupportedWith is Unsupported with advice on a way round.
func UnsupportedWith(advice, format string, args ...any) {
	panic(failure{fmt.Errorf("%w: %s", decode.Unsupported(fmt.Sprintf(format, args...)), advice)})
}

// Disputed is the reason to refuse what has two meanings: either could be the wrong network.
const Disputed = "on which ONNX and onnxruntime disagree,"

// Catch runs f, and returns the error with which it gave up.
func Catch(f func()) (err error) {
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

// OnText gives up on a model that works with strings.
func OnText() { UnsupportedWith("give the model integers for its classes and categories", "text") }
