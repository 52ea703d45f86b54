package vnnlib

import (
	"fmt"
	"strings"
)

// String writes the query in its own version, a statement to a line, without its comments.
func (q *Query) String() string {
	var b strings.Builder
	if q.Version == 1 {
		for i := range q.inputs {
			fmt.Fprintf(&b, "(declare-const X_%d Real)\n", i)
		}
		for i := range q.outputs {
			fmt.Fprintf(&b, "(declare-const Y_%d Real)\n", i)
		}
	} else {
		b.WriteString("(vnnlib-version <2.0>)\n")
		for _, net := range q.Networks {
			net.write(&b)
		}
	}
	for e := range q.Assertions() {
		b.WriteString("(assert ")
		e.write(&b)
		b.WriteString(")\n")
	}
	return b.String()
}

func (n Network) write(b *strings.Builder) {
	b.WriteString("(declare-network " + n.Name)
	if n.EqualTo != "" {
		fmt.Fprintf(b, " (equal-to %s)", n.EqualTo)
	}
	if n.IsomorphicTo != "" {
		fmt.Fprintf(b, " (isomorphic-to %s)", n.IsomorphicTo)
	}
	for _, t := range n.Inputs {
		fmt.Fprintf(b, " (declare-input %s)", t.header())
	}
	for _, t := range n.Hidden {
		node := strings.NewReplacer(`"`, `\"`, `\`, `\\`, "\n", `\n`, "\t", `\t`).Replace(t.Node)
		fmt.Fprintf(b, ` (declare-hidden %s "%s")`, t.header(), node)
	}
	for _, t := range n.Outputs {
		fmt.Fprintf(b, " (declare-output %s)", t.header())
	}
	b.WriteString(")\n")
}
