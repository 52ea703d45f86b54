package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"strconv"
	"strings"
	"time"

	"deepmip/vnncomp/internal/benchmark/batch"
)

type batchCmd struct {
	Paths []string `arg:"" name:"path" help:"An instances.csv, its folder, or a repository of benchmarks."`
	Out   string   `required:"" placeholder:"DIR" help:"The folder for results.csv and the witnesses."`
	Merge bool     `help:"Run nothing, but join the output folders of shards, given as the paths."`
	batchFlags
}

// batchFlags are the flags that have no meaning for a merge.
type batchFlags struct {
	Category []string  `placeholder:"PATTERN" help:"Run only these benchmarks. * and ? are wildcards."`
	Name     []string  `placeholder:"PATTERN" help:"Run only instances with a network or property of such a name."`
	Vnnlib   string    `enum:",1.0,2.0" default:"" placeholder:"VERSION" help:"Where a benchmark comes in both versions, run 1.0, the default, or 2.0."`
	Shard    shard     `placeholder:"I/N" help:"Run part I, from 1, of N parts with equal sums of timeouts."`
	Timeout  timeLimit `placeholder:"SECONDS" help:"Cap the timeouts in the lists."`
	Jobs     uint16    `placeholder:"N" help:"Instances to run at once. Default: one for every four cores, and one with --tool."`
	Threads  uint16    `placeholder:"N" help:"Threads for each instance. Default: an equal share of the cores."`
	Memory   byteSize  `placeholder:"SIZE" help:"Memory for each instance, such as 4G. Default: an equal share of the machine's."`
	Method   string    `enum:",auto,deeppoly,alpha-crown,prima,minimip,deepmip" default:"" placeholder:"M" help:"The --method of verify."`
	Certify  bool      `help:"Keep a certificate for each unsat, and check it. Only the solving counts as the instance's time."`
	Tool     string    `placeholder:"DIR" help:"Run another verifier through the VNN-COMP scripts in DIR. This defaults to one job, because the prepare scripts of many verifiers end every Python process on the machine, those of a parallel job included."`
	Install  bool      `help:"Run the tool's install_tool.sh first."`
}

func (*batchCmd) Help() string {
	return `Each instance runs in its own process. If a batch is stopped, the same command resumes it.

Examples:

	deepmip batch vnncomp2025_benchmarks --category 'acasxu*' --timeout 60 --out results/deepmip
	deepmip batch vnncomp2025_benchmarks --tool nnenum/vnncomp_scripts --out results/nnenum
	deepmip batch benchmarks --shard 2/8 --out shards/2
	deepmip batch --merge shards/* --out results/all`
}

func (c *batchCmd) Run(ctx context.Context) error {
	if c.Merge {
		if !reflect.ValueOf(c.batchFlags).IsZero() {
			return errors.New("--merge takes folders and --out, and no other flag")
		}
		return batch.Merge(c.Out, c.Paths, os.Stdout)
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	return batch.Run(ctx, batch.Options{
		Paths: c.Paths, Categories: c.Category, Names: c.Name, Version: c.Vnnlib,
		Shard: c.Shard.index, Shards: c.Shard.count, Out: c.Out,
		Executable: self, Method: c.Method, Certify: c.Certify, Tool: c.Tool, Install: c.Install,
		Jobs: int(c.Jobs), Threads: int(c.Threads), Timeout: time.Duration(c.Timeout), Memory: int64(c.Memory),
	}, os.Stdout, os.Stderr)
}

// shard is a flag such as 2/8.
type shard struct{ index, count int }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *shard) UnmarshalText(text []byte) error {
	before, after, _ := strings.Cut(string(text), "/")
	index, indexErr := strconv.Atoi(before)
	count, countErr := strconv.Atoi(after)
	if indexErr != nil || countErr != nil || index < 1 || index > count {
		return fmt.Errorf("expected I/N with I from 1 to N, such as 2/8, but got %q", text)
	}
	*s = shard{index, count}
	return nil
}
