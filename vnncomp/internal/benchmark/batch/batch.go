// Package batch runs a verifier on lists of instances, one process each, and can resume.
package batch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"syscall"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"golang.org/x/sync/errgroup"

	"deepmip/vnncomp/internal/benchmark/store"
)

// coresPerJob sets the default number of jobs. Fewer threads would solve less within the
// official timeouts, and more would idle on the many easy instances.
const coresPerJob = 4

// Options describe a batch. Only Paths and Out must be set.
type Options struct {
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
	// Certify keeps and checks a certificate for each unsat.
	Certify bool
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

// Run runs what is still to do of a batch. It reports progress to log and a summary to out.
func Run(ctx context.Context, opts Options, out, log io.Writer) error {
	return explainFullDisk(run(ctx, opts, out, log))
}

func run(ctx context.Context, opts Options, out, log io.Writer) (err error) {
	wanted, err := opts.plan()
	if err != nil {
		return err
	}
	v, settings, err := opts.verifier()
	if err != nil {
		return err
	}
	s, err := store.Open(opts.Out, settings)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	entries, err := s.Plan(wanted)
	if err != nil {
		return err
	}
	if opts.Install {
		if err := install(ctx, opts.Tool, log); err != nil {
			return err
		}
	}
	entries = shard(entries, opts.Shard, opts.Shards)
	if err := opts.work(ctx, s, v, entries, log); err != nil {
		return err
	}
	if err := s.Rewrite(); err != nil {
		return err
	}
	return summarise(out, s.Contents, entries)
}

// work finishes the entries.
func (o Options) work(ctx context.Context, s *store.Store, v verifier, entries []*store.Entry, log io.Writer) error {
	progress := newProgress(log, entries)
	defer progress.close()
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(o.jobs())
	// Rows do not say which repeat of an instance they belong to, so repeats finish in order.
	for _, repeats := range groupRepeats(entries) {
		group.Go(func() error {
			for _, e := range repeats {
				if e.Outcome != nil || running.Err() != nil {
					continue
				}
				problem, err := runEntry(running, s, v, e)
				if err != nil {
					return err
				}
				progress.finished(e, problem)
			}
			return nil
		})
	}
	err := group.Wait()
	if ctx.Err() != nil {
		return fmt.Errorf("interrupted with %d of %d instances finished: the same command resumes", progress.done, len(entries))
	}
	return err
}

func (o Options) jobs() int {
	switch {
	case o.Jobs > 0:
		return o.Jobs
	case o.Tool != "":
		return 1
	}
	return max(1, runtime.GOMAXPROCS(0)/cmp.Or(o.Threads, coresPerJob))
}

// memoryShare is each job's part of the memory of the machine or container, or 0 if not known.
func (o Options) memoryShare() int64 {
	total, _ := memlimit.FromSystem()
	if limit, err := memlimit.FromCgroup(); err == nil && limit > 0 {
		total = min(total, limit)
	}
	return int64(total) / int64(o.jobs())
}

// Merge joins the output folders of shards into the folder at into. It fails, once it has
// merged what there is, if an instance has no row in any of them.
func Merge(into string, dirs []string, out io.Writer) error {
	return explainFullDisk(merge(into, dirs, out))
}

func merge(into string, dirs []string, out io.Writer) (err error) {
	var shards []*store.Contents
	for _, dir := range dirs {
		c, err := store.Read(dir)
		if err != nil {
			return err
		}
		shards = append(shards, c)
	}
	if len(shards) == 0 {
		return errors.New("no folders to merge")
	}
	s, err := store.Open(into, shards[0].Settings)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	for _, c := range shards {
		if err := s.Merge(c); err != nil {
			return err
		}
	}
	if err := summarise(out, s.Contents, s.Entries); err != nil {
		return err
	}
	if missing := len(s.Entries) - len(s.Finished()); missing > 0 {
		return fmt.Errorf("%d of %d instances are in none of these folders: finish every shard and merge again", missing, len(s.Entries))
	}
	return nil
}

// mentionsFullDisk works on text because the complaint may come from another process.
func mentionsFullDisk(text string) bool {
	text = strings.ToLower(text)
	return strings.Contains(text, syscall.ENOSPC.Error()) || strings.Contains(text, "quota exceeded") ||
		strings.Contains(text, "not enough space on the disk")
}

func explainFullDisk(err error) error {
	if err == nil || !mentionsFullDisk(err.Error()) {
		return err
	}
	var first *os.PathError
	if errors.As(err, &first) {
		err = first
	}
	return fmt.Errorf("the disk is full (%w); every finished row is kept, so make room and run the same command again", err)
}
