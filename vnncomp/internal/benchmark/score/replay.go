package score

import (
	"context"
	"fmt"
	"io"
	"maps"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/common/textfile"
	"deepmip/vnncomp/internal/verify/instance"
)

// maxLoaded bounds the instances in memory at once, some of which take gigabytes.
const maxLoaded = 4

// oldTolerance is how far a witness could miss any constraint before 2026.
const oldTolerance = 1e-4

// Status is what became of a witness.
type Status uint8

// The statuses. Only a strict witness refutes another tool's unsat.
const (
	Unchecked Status = iota
	Strict
	Tolerated
	Close // only onnxruntime could tell, and it is not at hand; scores, as a penalty needs evidence
	Rejected
	Missing
)

// String describes the status of a witness.
func (s Status) String() string {
	return [...]string{"on trust", "strict", "within tolerance", "too close to call", "rejected", "missing"}[s]
}

// Finding is a status and, if the witness is Unchecked, Close or Rejected, the reason.
type Finding struct {
	Status Status
	Reason string
	Miss   float64 // by how much the first failing assertion fails; 0 if none is to blame
}

func unchecked(reason string) Finding { return Finding{Status: Unchecked, Reason: reason} }

// Checker replays a witness.
type Checker func(witness io.Reader) Finding

// Loader reads the files of an instance.
type Loader func(ctx context.Context, in suite.Instance) (Checker, error)

// Replay is the Loader that checks witnesses on the networks themselves.
func Replay(ctx context.Context, listed suite.Instance) (Checker, error) {
	in, err := instance.Load(ctx, listed.Property, listed.Models)
	if err != nil {
		return nil, err
	}
	return func(witness io.Reader) Finding {
		finding, err := in.Check(witness)
		if err != nil {
			return Finding{Status: Unchecked, Reason: "the replay failed: " + err.Error()}
		}
		statuses := [...]Status{instance.Rejected: Rejected, instance.Tolerated: Tolerated, instance.Strict: Strict, instance.Close: Close}
		return Finding{Status: statuses[finding.Grade], Reason: finding.Reason, Miss: finding.Miss}
	}, nil
}

// replay checks every witness that it can, and finds the answers at fault.
func (b *Board) replay(ctx context.Context, catalogue *catalogue, load Loader) error {
	var group errgroup.Group
	group.SetLimit(min(maxLoaded, runtime.GOMAXPROCS(0)))
	for in := range b.Instances {
		if ctx.Err() == nil {
			group.Go(func() error {
				in.replay(ctx, catalogue, load)
				return ctx.Err()
			})
		}
	}
	if _ = group.Wait(); ctx.Err() != nil { // the only error there is
		return ctx.Err()
	}
	b.noteReplays()
	b.noteCloseCalls()
	return nil
}

func (in *Instance) replay(ctx context.Context, catalogue *catalogue, load Loader) {
	checkers := make(map[string]Checker) // by property, since tools may have run different editions
	open := func(files suite.Instance) Checker {
		if checkers[files.Property] == nil {
			check, err := load(ctx, files)
			if err != nil {
				check = func(io.Reader) Finding { return unchecked("the instance does not load: " + err.Error()) }
			}
			checkers[files.Property] = check
		}
		return checkers[files.Property]
	}
	refuted := false
	for _, a := range in.Answers {
		if a == nil || a.Class != suite.Sat {
			continue
		}
		switch a.Finding = a.claim.examine(ctx, catalogue, open); a.Status {
		case Strict:
			refuted = true
		case Rejected:
			a.Fault = "witness rejected: " + a.Reason
		case Missing:
			a.Fault = "no witness"
		}
	}
	for _, a := range in.Answers {
		if refuted && a != nil && a.Class == suite.Unsat {
			a.Fault = "refuted by a strict witness"
		}
	}
}

// examine finds and replays a claim's witness. Published results are often copied in part, so
// there a witness counts as missing only if the others and the benchmark are at hand.
func (c claim) examine(ctx context.Context, catalogue *catalogue, open func(suite.Instance) Checker) Finding {
	places := c.witnesses()
	if len(places) == 0 {
		return unchecked("the witnesses are not beside the results")
	}
	at := slices.IndexFunc(places, func(place string) bool {
		_, err := suite.Locate(place)
		return err == nil
	})
	files, atHand := catalogue.locate(c.Instance)
	switch {
	case at < 0 && (atHand || c.batched):
		return Finding{Status: Missing}
	case !atHand:
		return unchecked("the benchmark is not at hand (see --benchmarks)")
	}
	witness, err := textfile.Read(ctx, places[at])
	if err != nil {
		return unchecked("the witness cannot be read: " + err.Error())
	}
	finding := open(files)(strings.NewReader(witness))
	_, edition, _ := c.Split(c.Property)
	if old := edition == "" && !c.batched; old && finding.Status == Rejected && 0 < finding.Miss && finding.Miss <= oldTolerance {
		return unchecked("the replay misses an output constraint by less than the 1e-4 allowed before 2026")
	}
	return finding
}

// noteReplays says how many witnesses were replayed, and why the others were not.
func (b *Board) noteReplays() {
	type skipped struct {
		n       int
		example string
		tools   map[string]bool
	}
	var statuses [Missing + 1]int
	reasons := make(map[string]*skipped)
	for in := range b.Instances {
		for tool, a := range in.Answers {
			if a == nil || a.Class != suite.Sat {
				continue
			}
			if statuses[a.Status]++; a.Status == Unchecked {
				kind, _, _ := strings.Cut(a.Reason, ":")
				if reasons[kind] == nil {
					reasons[kind] = &skipped{example: a.Reason, tools: make(map[string]bool)}
				}
				reasons[kind].n++
				reasons[kind].tools[b.Tools[tool]] = true
			}
		}
	}
	var parts []string
	for status := Strict; status <= Missing; status++ {
		if statuses[status] > 0 {
			parts = append(parts, fmt.Sprint(statuses[status], " ", status))
		}
	}
	if len(parts) > 0 {
		b.notef("Witnesses replayed: %s.", strings.Join(parts, ", "))
	}
	for _, kind := range slices.Sorted(maps.Keys(reasons)) {
		s := reasons[kind]
		b.notef("Taken on trust: %s of %s, because %s.", count(s.n, "sat verdict"),
			strings.Join(slices.Sorted(maps.Keys(s.tools)), ", "), s.example)
	}
}

// noteCloseCalls says how much of the score rests on witnesses that could not be graded.
func (b *Board) noteCloseCalls() {
	var witnesses, doubted int
	var reason string
	for in := range b.Instances {
		before := witnesses
		for _, a := range in.Answers {
			if a != nil && a.Status == Close {
				witnesses++
				reason = a.Reason
			}
		}
		for _, a := range in.Answers {
			if witnesses > before && a.Solved() && a.Class == suite.Unsat {
				doubted++
			}
		}
	}
	if witnesses > 0 {
		b.notef("Too close to call, and not penalised: %s, and %s on the same instances, because %s.",
			count(witnesses, "sat verdict"), count(doubted, "unsat verdict"), reason)
	}
}
