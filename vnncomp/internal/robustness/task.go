package robustness

import (
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"deepmip/engine"
	"deepmip/vnncomp/internal/robustness/images"
	"deepmip/vnnlib"
)

// task is what a model's outputs are for, and so what it means that a sample keeps its label.
type task interface {
	fmt.Stringer
	// predict returns the label that the outputs give.
	predict(outputs []float64) label
	// failures lists the ways in which outputs can miss a label.
	failures(want label) []failure
}

// label is a class, or a regressor's values.
type label struct {
	class  int
	values []float64
}

// String is a class's number, or the values with spaces between.
func (l label) String() string {
	if l.values == nil {
		return strconv.Itoa(l.class)
	}
	return strings.Trim(fmt.Sprint(l.values), "[]")
}

// scores is a classifier with an output for each class. The label's must be strictly the highest.
type scores struct{ classes int }

func (s scores) String() string { return fmt.Sprintf("a classifier of %d classes", s.classes) }

func (s scores) predict(outputs []float64) label {
	return label{class: max(0, slices.Index(outputs, slices.Max(outputs)))}
}

func (s scores) failures(want label) []failure {
	var list []failure
	for class := range s.classes {
		if class != want.class {
			list = append(list, failure{output: class, above: true, rival: want.class})
		}
	}
	return list
}

// binary is a classifier with one output: class 1 is above the threshold, and class 0 below it.
type binary struct{ threshold float64 }

func (b binary) String() string {
	return fmt.Sprintf("a binary classifier with its threshold at %v", b.threshold)
}

func (b binary) predict(outputs []float64) label {
	if outputs[0] > b.threshold {
		return label{class: 1}
	}
	return label{class: 0}
}

func (b binary) failures(want label) []failure {
	return []failure{{above: want.class == 0, limit: images.Decimal(b.threshold)}}
}

// regressor must keep each output within the tolerance of the label's value.
type regressor struct{ tolerance float64 }

func (r regressor) String() string {
	return fmt.Sprintf("a regressor with a tolerance of %v", r.tolerance)
}

func (r regressor) predict(outputs []float64) label { return label{values: outputs} }

func (r regressor) failures(want label) []failure {
	var list []failure
	tolerance := images.Decimal(r.tolerance)
	for output, value := range want.values {
		target := images.Decimal(value)
		list = append(list,
			failure{output: output, above: true, strict: true, limit: new(big.Rat).Add(target, tolerance)},
			failure{output: output, strict: true, limit: new(big.Rat).Sub(target, tolerance)})
	}
	return list
}

// failure says that an output is above or below a limit or, if that is nil, a rival output.
type failure struct {
	output        int
	above, strict bool
	limit         *big.Rat
	rival         int
}

// side is the sign of output - limit that makes the failure.
func (f failure) side() float64 {
	if f.above {
		return 1
	}
	return -1
}

// bound is the limit, rounded so that more outputs fail.
func (f failure) bound() float64 {
	if f.above {
		return vnnlib.NumberOf(f.limit).Floor()
	}
	return vnnlib.NumberOf(f.limit).Ceil()
}

func (f failure) metBy(outputs []float64) bool {
	other := outputs[f.rival]
	if f.limit != nil {
		other, _ = f.limit.Float64()
	}
	return f.side()*(outputs[f.output]-other) > 0 || !f.strict && outputs[f.output] == other
}

// constraint is for a network whose outputs of interest start at first.
func (f failure) constraint(first int) engine.Constraint {
	c := engine.Constraint{Strict: f.strict}
	if f.limit == nil {
		c.Terms = append(c.Terms, engine.Term{Coef: f.side(), Var: engine.Output(first + f.rival)})
	} else {
		c.Const = f.side() * f.bound()
	}
	c.Terms = append(c.Terms, engine.Term{Coef: -f.side(), Var: engine.Output(first + f.output)})
	return c
}

// formula is the constraint in VNN-LIB 1.0.
func (f failure) formula(first int) string {
	operator := "<"
	if f.above {
		operator = ">"
	}
	if !f.strict {
		operator += "="
	}
	other := fmt.Sprintf("Y_%d", first+f.rival)
	if f.limit != nil {
		digits, _ := f.limit.FloatPrec() // a sum of decimals ends
		other = f.limit.FloatString(digits)
	}
	return fmt.Sprintf("(%s Y_%d %s)", operator, first+f.output, other)
}

func misses(failures []failure, outputs []float64) bool {
	return slices.ContainsFunc(failures, func(f failure) bool { return f.metBy(outputs) })
}
