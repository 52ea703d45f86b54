package table

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// LaTeX returns a tabular that needs no package, below a comment with the title.
func (t Table) LaTeX() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%% %s\n\\begin{tabular}{%s}\n\\hline\n", escapeLaTeX(Printable(t.Title)), strings.Join(t.alignments("l", "r"), ""))
	for i, row := range t.grid(escapeLaTeX) {
		fmt.Fprintf(&b, "%s \\\\\n", strings.Join(row, " & "))
		if i == 0 {
			b.WriteString("\\hline\n")
		}
	}
	b.WriteString("\\hline\n\\end{tabular}\n")
	return b.String()
}

// greek names the letters from α to ω, which tools like in their names and pdflatex cannot read.
var greek = [...]string{
	`\alpha`, `\beta`, `\gamma`, `\delta`, `\epsilon`, `\zeta`, `\eta`, `\theta`, `\iota`, `\kappa`, `\lambda`, `\mu`,
	`\nu`, `\xi`, `o`, `\pi`, `\rho`, `\varsigma`, `\sigma`, `\tau`, `\upsilon`, `\phi`, `\chi`, `\psi`, `\omega`,
}

func escapeLaTeX(s string) string {
	var b strings.Builder
	var previous rune
	for _, r := range s {
		switch {
		case strings.ContainsRune("#$%&_{}", r):
			b.WriteString(`\` + string(r))
		case strings.ContainsRune("\\^~<>|\"`", r): // the text font has other glyphs in their places
			fmt.Fprintf(&b, `\texttt{\char%d}`, r)
		case r == '[' || r == '*' || r == previous && (r == '-' || r == '\''): // an option of \\, or a ligature
			b.WriteString("{}" + string(r))
		case r >= 'α' && r <= 'ω':
			b.WriteString(`\ensuremath{` + greek[r-'α'] + `}`)
		case r == utf8.RuneError:
			b.WriteByte('?')
		default:
			b.WriteRune(r)
		}
		previous = r
	}
	return b.String()
}
