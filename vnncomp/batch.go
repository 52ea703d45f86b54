package vnncomp

import (
	"context"
	"io"
	"time"

	"deepmip/vnncomp/internal/batch"
	"deepmip/vnncomp/internal/suite"
)

// Batch is a run of a verifier over benchmarks, with a process for each instance. Only Paths and
// Out must be set.
type Batch struct {
	// Paths are lists of instances, their folders, or repositories of benchmarks.
	Paths []string
	// Categories and Names select benchmarks, and instances by a file's name. * and ? are wildcards.
	Categories, Names []string
	// Version is the VNN-LIB version to prefer where a benchmark has both: "1.0" or "2.0".
	Version string
	// Shard, from 1 to Shards, picks one of that many parts with equal sums of timeouts.
	Shard, Shards int
	// Out is the folder for results.csv and the witnesses.
	Out string

	// Executable is the deepmip program, by default the one on the PATH. Method is its --method.
	Executable, Method string
	// Tool is a folder with another verifier's scripts, to run in place of deepmip.
	Tool string
	// Install runs the tool's install_tool.sh first.
	Install bool

	// Jobs is how many instances run at once, and Threads how many threads deepmip uses for each.
	Jobs, Threads int
	// Timeout caps the timeouts in the lists.
	Timeout time.Duration
	// Memory is the bytes that an instance may use.
	Memory int64
}

// Run runs the instances for which Out has no row yet. It shows its progress on log, with a bar
// if that is a terminal, and then writes a table of the results to summary.
func (b Batch) Run(ctx context.Context, summary, log io.Writer) error {
	return batch.Run(ctx, batch.Options(b), parseListed, summary, log)
}

// MergeBatches joins the output folders of a batch's shards in the folder out, and writes a table
// of the results to summary. If rows are missing it merges the others, and returns an error.
func MergeBatches(out string, shards []string, summary io.Writer) error {
	return batch.Merge(out, shards, parseListed, summary)
}

// parseListed is ParseModels for the network column of a table.
func parseListed(column string) ([]suite.Model, error) {
	models, err := ParseModels(column)
	listed := make([]suite.Model, len(models))
	for i, m := range models {
		listed[i] = suite.Model(m)
	}
	return listed, err
}
