package table

import "testing"

func TestNamesStayText(t *testing.T) {
	table := Table{"a\n#b", Columns("Tool", "#Points"), [][]string{{"=1|<b>*x*", "-150"}, {"[α]\\_%\x1b", "10"}}}
	for _, c := range []struct{ got, want string }{
		{table.Text(), "a #b\n  Tool       Points\n  =1|<b>*x*    -150\n  [α]\\_%�        10\n"},
		{table.CSV(), "Tool,Points\n'=1|<b>*x*,-150\n[α]\\_%�,10\n"},
		{table.Markdown(), `## a \#b

| Tool | Points |
| --- | --: |
| =1\|\<b\>\*x\* | -150 |
| \[α\]\\\_%� | 10 |
`},
		{table.LaTeX(), `% a \#b
\begin{tabular}{lr}
\hline
Tool & Points \\
\hline
=1\texttt{\char124}\texttt{\char60}b\texttt{\char62}{}*x{}* & -150 \\
{}[\ensuremath{\alpha}]\texttt{\char92}\_\%? & 10 \\
\hline
\end{tabular}
`},
	} {
		if c.got != c.want {
			t.Errorf("got\n%s\nwant\n%s", c.got, c.want)
		}
	}
}

func TestOnlyDecimalsMayBeginWithASign(t *testing.T) {
	for cell, want := range map[string]string{
		"-1.5e-3": "-1.5e-3", "+2": "+2", "a=b": "a=b",
		"-inf": "'-inf", "-0x1p3": "'-0x1p3", "-1 -2": "'-1 -2", "\t=1": "'\t=1", "@A1": "'@A1",
	} {
		if got := EscapeCell(cell); got != want {
			t.Errorf("%q became %q, want %q", cell, got, want)
		}
	}
}
