package lower

import (
	"fmt"
	"strings"
)

// Manual is the part of docs/operators.md that follows from the table.
func Manual() string {
	var page strings.Builder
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
	page.WriteString("\n## Operators that stay out\n\nThese are the rest of the standard.\n\n| Operators | Reason | A way round |\n|---|---|---|\n")
	for _, e := range exclusions() {
		advice := strings.NewReplacer("--output", "`--output`", "onnx.inliner.inline_selected_functions", "`onnx.inliner.inline_selected_functions`").Replace(e.advice)
		fmt.Fprintf(&page, "| %s | %s | %s |\n", strings.Join(e.operators, ", "), e.reason, advice)
	}
	return page.String()
}
