package main

import (
	"fmt"
	"math"
	"strings"
)

// goKernel writes the exported function of k, whose body is the plain Go twin.
func (t *text) goKernel(k *kernel) {
	item, fields := "int32", []string{"item"}
	if k.linked {
		item, fields = "Link", []string{"item.Row", "item.A", "item.B"}
	}
	var declared, pointers []string
	for _, p := range k.params {
		declared = append(declared, p.name+" "+[...]string{"[]T", "[]T", "*[Lanes]T", "T"}[p.shape])
		pointers = append(pointers, fmt.Sprintf([...]string{"pointer(%s)", "pointer(%s)", "unsafe.Pointer(%s)", "unsafe.Pointer(&%s)"}[p.shape], p.name))
	}
	t.line("\n// %s %s", k.name, strings.ReplaceAll(k.doc, "\n", "\n// "))
	t.line("func %s[T Float](items []%s, %s) {", k.name, item, strings.Join(declared, ", "))
	t.line("if level != Go {\nargs := [...]unsafe.Pointer{%s}", strings.Join(pointers, ", "))
	t.line("%s(variant[T](), pointer(items), len(items), &args[0])\nreturn\n}", k.symbol())
	t.line("for _, item := range items {\nfor lane := range Lanes {")
	t.steps(k, dialect{
		define: "t%d := %s", assign: "%s = %s", forms: goForms, constant: goConstant,
		place: func(at place) string { return goPlace(at, fields) },
	})
	t.line("}\n}\n}")
}

func goConstant(c float64) string {
	if math.IsInf(c, 1) {
		return "T(math.Inf(1))"
	}
	return fmt.Sprintf("T(%v)", c)
}

// The conversion of a product keeps the compiler from fusing it, so all forms round alike.
var goForms = map[opcode]string{
	opAdd: "%s + %s", opSub: "%s - %s", opMul: "T(%s * %s)", opDiv: "%s / %s",
	opMax: "ifLess(%[2]s, %[1]s, %[1]s, %[2]s)", opMin: "ifLess(%[1]s, %[2]s, %[1]s, %[2]s)",
	opAbs: "abs(%s)", opRsqrt: "rsqrt(%s)", opIfLess: "ifLess(%s, %s, %s, %s)",
}

func goPlace(at place, fields []string) string {
	p := at.k.params[at.param]
	switch p.shape {
	case matrix:
		return fmt.Sprintf("%s[int(%s)*Lanes+lane]", p.name, fields[at.field])
	case perRow:
		return fmt.Sprintf("%s[%s]", p.name, fields[at.field])
	case perLane:
		return p.name + "[lane]"
	}
	return p.name
}
