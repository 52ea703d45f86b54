package ops

import (
	"fmt"
	"strings"

	"deepmip/engine/onnx/internal/lower/core"
)

// Manual is the part of docs/operators.md that follows from the table.
func Manual() string {
	var page strings.Builder
	fmt.Fprintf(&page, "\n## The operators\n\n%d operators, in opsets %d to %d. ", len(Names()), core.OldestOpset, core.NewestOpset)
	page.WriteString("Where values follow an attribute, only those are accepted.\n\n| Operator | From opset | Attributes | Notes |\n|---|---|---|---|\n")
	for _, name := range Names() {
		op, since := table()[name], ""
		if op.since != 0 {
			since = fmt.Sprint(op.since)
		}
		fmt.Fprintf(&page, "| %s | %s | %s | %s |\n", name, since, op.attributesInMarkdown(), op.note)
	}
	page.WriteString("\n## Operators that stay out\n\nThese are the rest of the standard.\n\n| Operators | Reason | A way round |\n|---|---|---|\n")
	writeExclusions(&page)
	return page.String()
}

func (op *Operator) attributesInMarkdown() string {
	var list []string
	for entry := range strings.FieldsSeq(op.attributes) {
		name, choices, limited := strings.Cut(entry, "=")
		if name = "`" + name + "`"; limited {
			name += " (" + strings.ReplaceAll(choices, "|", ", ") + ")"
		}
		list = append(list, name)
	}
	return strings.Join(list, ", ")
}

// writeExclusions writes a line for each reason to exclude operators, in the order of the table.
func writeExclusions(page *strings.Builder) {
	var reasons []*exclusion
	excluded := map[*exclusion][]string{}
	for _, op := range rows() {
		if op.excluded == nil {
			continue
		}
		if excluded[op.excluded] == nil {
			reasons = append(reasons, op.excluded)
		}
		excluded[op.excluded] = append(excluded[op.excluded], op.qualifiedName())
	}
	asCode := strings.NewReplacer("--output", "`--output`", "onnx.inliner.inline_selected_functions", "`onnx.inliner.inline_selected_functions`")
	for _, e := range reasons {
		fmt.Fprintf(page, "| %s | %s | %s |\n", strings.Join(excluded[e], ", "), e.reason, asCode.Replace(e.advice))
	}
}
