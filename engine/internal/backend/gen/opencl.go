package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// onDevice names the kernels that package bound/device uses.
var onDevice = []string{
	"Charge", "BoxMax", "ReLUStart", "ReLUParallel", "ReLUBack", "Corner", "ReLUStep", "ReLUScore", "Coarsen",
	"CurveBack", "CurveStep", "CurveScore", "ProductBack", "ProductStep", "FactorBack", "FactorStep", "FactorScore",
	"AnchorTilt", "AnchorInputs", "AnchorCharge", "AnchorCorner", "AnchorStep", "AnchorScore",
	"AddAbs", "Enclose", "SealBox", "SealForm", "ReLURange", "ReLUBand", "ReLUPlain", "ChargeLanes", "Blame",
	"ReLU", "Scale", "SignedStep",
}

// openCL writes those kernels as functions of OpenCL C, each for one row in one lane. The caller points at that
// place in each matrix, and keeps the numbers of its lane in private memory.
func openCL() []byte {
	var t text
	t.line("%s#pragma OPENCL FP_CONTRACT OFF", header)
	for _, k := range kernels() {
		if slices.Contains(onDevice, k.name) {
			t.openCLFunction(k)
		}
	}
	return t.Bytes()
}

// fieldNames tell the parameters for the three rows of a link apart.
var fieldNames = [...]string{"", "A", "B"}

func (t *text) openCLFunction(k *kernel) {
	var declared []string
	for i, p := range k.params {
		for field := range fieldNames {
			at := place{k, i, field}
			has := func(op opcode) bool {
				return slices.ContainsFunc(k.steps, func(s step) bool { return s.op == op && s.at == at })
			}
			kind := [...]string{"global float *", "global float *", "float *", "float "}[p.shape]
			if has(opStore) {
				declared = append(declared, kind+p.name+fieldNames[field])
			} else if has(opLoad) {
				declared = append(declared, "const "+kind+p.name+fieldNames[field])
			}
		}
	}
	t.line("\n// %s %s", k.name, strings.ReplaceAll(k.doc, "\n", "\n// "))
	t.line("void %s(%s) {", k.name, strings.Join(declared, ", "))
	t.steps(k, dialect{
		define: "\tfloat t%d = %s;", assign: "\t%s = %s;", forms: openCLForms, place: openCLPlace,
		constant: openCLConstant,
	})
	t.line("}")
}

// OpenCL's own max and min leave the result undefined if an operand is NaN.
var openCLForms = map[opcode]string{
	opAdd: "%s + %s", opSub: "%s - %s", opMul: "%s * %s", opDiv: "%s / %s",
	opMax: "%[2]s < %[1]s ? %[1]s : %[2]s", opMin: "%[1]s < %[2]s ? %[1]s : %[2]s",
	opAbs: "fabs(%s)", opRsqrt: "rsqrt(%s)", opIfLess: "%s < %s ? %s : %s",
}

func openCLConstant(c float64) string {
	if math.IsInf(c, 1) {
		return "INFINITY"
	}
	return fmt.Sprintf("%xf", float32(c))
}

func openCLPlace(at place) string {
	p := at.k.params[at.param]
	if p.shape == scalar {
		return p.name
	}
	return "*" + p.name + fieldNames[at.field]
}
