package vnncomp

import (
	"context"
	"io"

	"deepmip/vnncomp/internal/report"
	"deepmip/vnncomp/internal/score"
	"deepmip/vnncomp/internal/suite"
)

// Scoring is a comparison of verifiers under the competition's rules. Only Results must be set.
type Scoring struct {
	// Results are output folders of batches, the competition's result files, or folders of those.
	// A tool is named after its file or folder, unless the path is led by "NAME=".
	Results []string
	// Benchmarks are searched for the files with which to replay witnesses, before the paths
	// that the results give.
	Benchmarks []string
	// Categories select benchmarks. * and ? are wildcards.
	Categories []string
	// Pair names the two tools of the scatter plot, by default the best two.
	Pair []string
	// HTML is a file for the report as one page.
	HTML string
	// Export is a folder for the tables as Markdown, CSV and LaTeX, and the plots as SVG and PDF.
	Export string
}

// Run scores the results, writes the standings to out as text, and then the files asked for.
func (s Scoring) Run(ctx context.Context, out io.Writer) error {
	opts := score.Options{Results: s.Results, Benchmarks: s.Benchmarks, Categories: s.Categories}
	board, err := score.Score(ctx, opts, parseListed, loadChecker)
	if err != nil {
		return err
	}
	r, err := report.New(board, s.Pair)
	if err != nil {
		return err
	}
	err = r.WriteText(out)
	if err == nil && s.HTML != "" {
		err = r.WriteHTML(s.HTML)
	}
	if err == nil && s.Export != "" {
		err = r.Export(s.Export)
	}
	return err
}

func loadChecker(ctx context.Context, listed suite.Instance) (score.Checker, error) {
	models := make([]Model, len(listed.Models))
	for i, m := range listed.Models {
		models[i] = Model(m)
	}
	in, err := Load(ctx, listed.Property, models)
	if err != nil {
		return nil, err
	}
	return func(witness io.Reader) score.Finding {
		finding, err := in.Check(witness)
		if err != nil {
			return score.Finding{Status: score.Unchecked, Reason: "the replay failed: " + err.Error()}
		}
		statuses := [...]score.Status{Rejected: score.Rejected, Tolerated: score.Tolerated, Strict: score.Strict}
		return score.Finding{Status: statuses[finding.Grade], Reason: finding.Reason, Miss: finding.Miss}
	}, nil
}
