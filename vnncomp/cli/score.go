package cli

import (
	"context"
	"os"

	"deepmip/vnncomp/internal/benchmark/report"
	"deepmip/vnncomp/internal/benchmark/score"
)

type scoreCmd struct {
	Results    []string `arg:"" help:"An output folder of batch, a results.csv of the competition, or a folder of such. NAME=PATH names the tool."`
	Benchmarks []string `placeholder:"PATH" sep:"none" help:"Benchmarks with which to replay witnesses, if they are not where the results say. May be repeated."`
	Category   []string `placeholder:"PATTERN" help:"Score only these benchmarks. * and ? are wildcards."`
	HTML       string   `placeholder:"FILE" help:"Write a report with plots, as one page."`
	Export     string   `placeholder:"DIR" help:"Write the tables as Markdown, CSV and LaTeX, and the plots as SVG and PDF."`
	Pair       []string `placeholder:"TOOL" help:"The two tools of the scatter plot. Default: the best two."`
}

func (*scoreCmd) Help() string {
	return `A verdict earns 10 points. A sat whose witness fails, or an unsat against another tool's witness, costs 150. The best tool on each benchmark scores 100.

Examples:

	deepmip score results/deepmip results/nnenum --html report.html
	deepmip score ours=results/deepmip vnncomp2025_results --benchmarks vnncomp2025_benchmarks`
}

func (c *scoreCmd) Run(ctx context.Context) error {
	board, err := score.Score(ctx, score.Options{Results: c.Results, Benchmarks: c.Benchmarks, Categories: c.Category}, score.Replay)
	if err != nil {
		return err
	}
	r, err := report.New(board, c.Pair)
	if err != nil {
		return err
	}
	if err := r.WriteText(os.Stdout); err != nil || c.HTML == "" && c.Export == "" {
		return err
	}
	guard := board.Guard()
	err = guard.Claim(ctx, "--html", c.HTML)
	if err == nil && c.Export != "" {
		err = r.Export(ctx, guard, c.Export)
	}
	if err == nil && c.HTML != "" {
		err = r.WriteHTML(c.HTML)
	}
	return err
}
