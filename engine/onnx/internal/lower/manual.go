package lower

import (
	"fmt"
	"strings"

	"deepmip/engine/onnx/internal/decode"
)

// Manual is the part of docs/operators.md that follows from the limits and the table.
func Manual() string {
	var page strings.Builder
	limits := DefaultLimits()
	page.WriteString("\n## Limits\n\n| What | At most |\n|---|---|\n")
	for _, limit := range []struct {
		what string
		most int
	}{
		{"Bytes in a file, after unpacking", decode.MaxBytes},
		{"Nodes; likewise initializers, inputs and outputs", decode.MaxNodes},
		{"Axes of a tensor", decode.MaxRank},
		{"Elements of a stored tensor", decode.MaxElements},
		{"Elements of any other tensor, unless a stored one is as large", limits.Elements},
		{"Elements and connections made while loading", limits.Total},
		{"Combinations of computed indices that one tensor depends on", limits.Cases},
	} {
		fmt.Fprintf(&page, "| %s | %d |\n", limit.what, limit.most)
	}
	fmt.Fprintf(&page, "\n## The operators\n\n%d operators, in opsets %d to %d. ", len(table()), OldestOpset, NewestOpset)
	page.WriteString("Where values follow an attribute, only those are accepted.\n\n| Operator | Attributes | Notes |\n|---|---|---|\n")
	for _, name := range Operators() {
		var attributes []string
		for entry := range strings.FieldsSeq(table()[name].attributes) {
			attribute, choices, limited := strings.Cut(entry, "=")
			if attribute = "`" + attribute + "`"; limited {
				attribute += " (" + strings.ReplaceAll(choices, "|", ", ") + ")"
			}
			attributes = append(attributes, attribute)
		}
		fmt.Fprintf(&page, "| %s | %s | %s |\n", name, strings.Join(attributes, ", "), table()[name].note)
	}
	return page.String()
}
