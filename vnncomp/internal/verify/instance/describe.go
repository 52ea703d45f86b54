package instance

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"deepmip/engine"
	"deepmip/vnncomp/internal/verify/eval"
	"deepmip/vnnlib"
)

// Describe says in a few lines of plain words what the query asks. The wording is not stable.
func (in *Instance) Describe() string {
	var b strings.Builder
	inputs, outputs := in.query.Size()
	fmt.Fprintf(&b, "VNN-LIB %d.0 query over %s and %s", in.query.Version, plural(inputs, "input"), plural(outputs, "output"))
	if networks := in.query.Networks; len(networks) > 1 {
		var names []string
		for _, net := range networks {
			switch {
			case net.EqualTo != "":
				net.Name += " (equal to " + net.EqualTo + ")"
			case net.IsomorphicTo != "":
				net.Name += " (isomorphic to " + net.IsomorphicTo + ")"
			}
			names = append(names, net.Name)
		}
		b.WriteString(" of the networks " + strings.Join(names, ", "))
	}
	b.WriteString(".\n")
	if len(in.problem.Regions) == 0 {
		return b.String() + "No input meets the constraints, so the property holds whatever the network computes.\n"
	}
	in.describeRegions(&b)
	in.describeViolation(&b)
	return b.String()
}

// listed is the most items that a description spells out.
const listed = 8

func (in *Instance) describeRegions(b *strings.Builder) {
	regions := in.problem.Regions
	caseCount, mostVarying, widest := 0, 0, 0.0
	for _, r := range regions {
		varying := 0
		for i := range r.Lower {
			if varies(r, i) {
				varying, widest = varying+1, max(widest, r.Upper[i]-r.Lower[i])
			}
		}
		caseCount, mostVarying = caseCount+len(r.Cases), max(mostVarying, varying)
	}
	fmt.Fprintf(b, "It has %s in %s. ", plural(caseCount, "case"), plural(len(regions), "input box"))
	switch {
	case mostVarying == 0:
		b.WriteString("Every input is fixed.\n")
	case len(regions) > 1:
		fmt.Fprintf(b, "Each box varies at most %s, by at most %.6g.\n", plural(mostVarying, "input"), widest)
	default:
		fmt.Fprintf(b, "The box varies %s, by at most %.6g.\n", plural(mostVarying, "input"), widest)
	}
	if r := regions[0]; len(regions) == 1 && mostVarying <= listed {
		for i := range r.Lower {
			if varies(r, i) {
				fmt.Fprintf(b, "  %s from %.9g to %.9g\n", in.query.Name(vnnlib.Input, i), r.Lower[i], r.Upper[i])
			}
		}
	}
	if n := len(in.problem.Same); n > 0 {
		fmt.Fprintf(b, "It holds %s of inputs equal.\n", plural(n, "pair"))
	}
	for _, ball := range in.problem.Balls {
		fmt.Fprintf(b, "It holds %s in an L%d ball of radius %.6g.\n", plural(len(ball.Inputs), "input"), ball.Norm, ball.Radius)
	}
	if n := len(in.problem.Choices); n > 0 {
		fmt.Fprintf(b, "It has %s, each with a list of options.\n", plural(n, "discrete feature"))
	}
	if n := len(in.problem.Whole); n > 0 {
		fmt.Fprintf(b, "It takes %s as whole numbers.\n", plural(n, "input"))
	}
	if n := len(in.problem.Feeds); n > 0 {
		fmt.Fprintf(b, "It feeds %s from another network's outputs.\n", plural(n, "input"))
	}
}

// varies says whether a range is more than a single decimal, rounded outward.
func varies(r engine.Region, i int) bool { return r.Upper[i] > math.Nextafter(r.Lower[i], math.Inf(1)) }

func (in *Instance) describeViolation(b *strings.Builder) {
	conditions := in.conditions()
	if len(conditions) == 0 {
		b.WriteString("Nothing else is asked, so every such input violates the property.\n")
		return
	}
	b.WriteString("The property is violated if, for such an input,")
	if len(conditions) == 1 {
		if label, comparison, ok := in.overtaking(conditions[0]); ok {
			fmt.Fprintf(b, " some other output is %s %s.\n", comparison, label)
			return
		}
	}
	quantity := "all"
	for len(conditions) == 1 && (conditions[0].Op() == vnnlib.And || conditions[0].Op() == vnnlib.Or) {
		quantity = map[vnnlib.Op]string{vnnlib.And: "all", vnnlib.Or: "any"}[conditions[0].Op()]
		conditions = slices.Collect(conditions[0].Args())
	}
	if len(conditions) == 1 {
		fmt.Fprintf(b, " %s.\n", shorten(infix(conditions[0])))
		return
	}
	fmt.Fprintf(b, " %s of these hold:\n", quantity)
	for _, e := range conditions[:min(len(conditions), listed)] {
		fmt.Fprintf(b, "  %s\n", shorten(infix(e)))
	}
	if len(conditions) > listed {
		fmt.Fprintf(b, "  and %d more\n", len(conditions)-listed)
	}
}

// conditions lists what the query asks beyond the boxes and choices that describeRegions tells of.
// Constraints on inputs alone come first, and are taken out of any "and", so that none is cut off.
func (in *Instance) conditions() []vnnlib.Expr {
	var ofInputs, others []vnnlib.Expr
	var add func(e vnnlib.Expr)
	add = func(e vnnlib.Expr) {
		var found inputConstraints
		if e = unwrap(e); e.Op() == vnnlib.And {
			for arg := range e.Args() {
				add(arg)
			}
			return
		}
		if eval.Mentions(e, vnnlib.Output) {
			others = append(others, e)
			return
		}
		found.add(e, false, true)
		unexpanded := found.alternatives && len(in.problem.Derived) > 0
		if found.holes || found.others || unexpanded || isEquality(e) {
			ofInputs = append(ofInputs, e)
		}
	}
	for assertion := range in.query.Assertions() {
		add(assertion)
	}
	return append(ofInputs, others...)
}

// isEquality says whether a formula sets two inputs equal.
func isEquality(e vnnlib.Expr) bool {
	if e.Op() != vnnlib.Equal {
		return false
	}
	left, right := e.Sides()
	return left.Op() == vnnlib.Input && right.Op() == vnnlib.Input
}

// unwrap looks through "and" and "or" with a single operand.
func unwrap(e vnnlib.Expr) vnnlib.Expr {
	if op := e.Op(); op == vnnlib.And || op == vnnlib.Or {
		var only vnnlib.Expr
		for arg := range e.Args() {
			if only != (vnnlib.Expr{}) {
				return e
			}
			only = arg
		}
		return unwrap(only)
	}
	return e
}

// overtaking recognises the robustness of a classifier: a disjunction that compares every other
// output with the label's in the same way.
func (in *Instance) overtaking(e vnnlib.Expr) (label, comparison string, ok bool) {
	if e = unwrap(e); e.Op() != vnnlib.Or {
		return "", "", false
	}
	greater, lesser := map[int]bool{}, map[int]bool{}
	for arg := range e.Args() {
		arg = unwrap(arg)
		if arg.Op() != vnnlib.LessEq && arg.Op() != vnnlib.GreaterEq {
			return "", "", false
		}
		low, high := arg.Sides()
		if arg.Op() == vnnlib.GreaterEq {
			low, high = high, low
		}
		if low.Op() != vnnlib.Output || high.Op() != vnnlib.Output {
			return "", "", false
		}
		lesser[low.Index()], greater[high.Index()] = true, true
	}
	comparison = "at least"
	if len(lesser) != 1 {
		lesser, greater, comparison = greater, lesser, "at most"
	}
	_, outputs := in.query.Size()
	for index := range lesser {
		label, ok = in.query.Name(vnnlib.Output, index), len(lesser) == 1 && len(greater) == outputs-1 && !greater[index]
	}
	return label, comparison, ok
}

// mostOperands is more than fit in the line to which an expression is shortened.
const mostOperands = 100

// infix writes the start of an expression, with each operator between its operands.
func infix(e vnnlib.Expr) string {
	e = unwrap(e)
	op := e.Op()
	if op <= vnnlib.Constant {
		return e.String()
	}
	if op == vnnlib.Abs {
		return "|" + infix(slices.Collect(e.Args())[0]) + "|"
	}
	isCall := func(op vnnlib.Op) bool { return op >= vnnlib.Abs && op != vnnlib.Div }
	var operands []string
	for arg := range e.Args() {
		if len(operands) == mostOperands {
			break
		}
		text, inner := infix(arg), unwrap(arg).Op()
		nested := inner >= vnnlib.And || op == vnnlib.Not || inner > vnnlib.Constant && op.IsTerm()
		if nested && !isCall(inner) && !isCall(op) {
			text = "(" + text + ")"
		}
		operands = append(operands, text)
	}
	if isCall(op) {
		return op.String() + "(" + strings.Join(operands, ", ") + ")"
	}
	if len(operands) == 1 {
		return map[vnnlib.Op]string{vnnlib.Sub: "-", vnnlib.Not: "not "}[op] + operands[0]
	}
	return strings.Join(operands, " "+op.String()+" ")
}
