// Package engine decides whether some input to a neural network meets a set of constraints.
package engine

import (
	"context"
	"errors"
)

// Verify decides p. When ctx ends it returns promptly with the verdict Timeout and no error.
// An error means that the problem or the options are malformed, or that the solver is missing.
func Verify(ctx context.Context, p Problem, opts Options) (Result, error) {
	return Result{}, errors.ErrUnsupported
}

// Bounds encloses every output and neuron over the boxes of p, whose cases it ignores.
// When ctx ends it returns the bounds reached so far, which are valid.
func Bounds(ctx context.Context, p Problem, opts Options) (Enclosure, error) {
	return Enclosure{}, errors.ErrUnsupported
}
