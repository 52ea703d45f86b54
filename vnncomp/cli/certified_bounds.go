package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"deepmip/engine"
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/verify/instance"
)

// A bound is proved a second time for its certificate, from the text of a query that states it. So the certificate speaks of
// exactly what check will read.

// boundCertificateFlag is the part of optimize and bounds that writes a certificate.
type boundCertificateFlag struct {
	Certificate string `placeholder:"NAME.cert" help:"Prove the result again, and write the proof to this file, beside a query NAME.vnnlib that states the result. deepmip check confirms the pair. The search then gets a third of the --timeout."`
}

// boundCertificateJSON is what --json says of that certificate.
type boundCertificateJSON struct {
	certificateJSON
	Query string `json:"query,omitempty"`
}

func (f boundCertificateFlag) queryPath() string {
	return strings.TrimSuffix(f.Certificate, ".cert") + ".vnnlib"
}

// claimFiles finds a path that cannot be written, or must not be, before the work is done.
func (f boundCertificateFlag) claimFiles(ctx context.Context, args instanceArgs) error {
	if f.Certificate == "" {
		return nil
	}
	guard := args.guard()
	isOwn := func(path string) bool { return strings.HasPrefix(outfile.Head(path), instance.RestatedOpening) }
	return cmp.Or(
		certificateFlag(f).expectWritable(),
		guard.Claim(ctx, "--certificate", f.Certificate),
		guard.ClaimOwn(ctx, "--certificate", f.queryPath(), isOwn),
	)
}

// searchLimit is the time limit of the search, which may have to leave time for the second proof.
func (f boundCertificateFlag) searchLimit(limit timeLimit) timeLimit {
	spent := timeLimit(time.Since(started))
	if f.Certificate == "" || limit <= spent {
		return limit
	}
	return spent + timeLimit(float64(limit-spent)*engine.SearchShare)
}

// certify refutes a query that states what was proved, and writes it and its certificate. Otherwise it says on stderr why not.
// An empty query states nothing.
func (f boundCertificateFlag) certify(ctx context.Context, in *instance.Instance, query string, proved engine.Arithmetic, opts engine.Options) (boundCertificateJSON, error) {
	found := engine.Result{Uncertified: engine.NothingToCertify}
	if query != "" {
		status := showStatus()
		opts.Progress = status.update
		var err error
		found, err = await(ctx, func() (r engine.Result, err error) {
			problem, err := in.Restated(ctx, f.queryPath(), query)
			if err == nil {
				r.Certificate, r.Uncertified = engine.ProveAgain(ctx, problem, proved, opts)
			}
			return r, err
		})
		if status.close(); found.Certificate == nil && err != nil {
			found.Uncertified = engine.Unfinished + err.Error()
		}
	}
	if found.Certificate == nil {
		fmt.Fprintln(os.Stderr, "deepmip: no certificate, because", found.Uncertified)
		return boundCertificateJSON{certificateJSON: certificateJSON{Uncertified: found.Uncertified}}, nil
	}
	var update outfile.Update
	defer update.Discard()
	err := cmp.Or(update.Write(f.queryPath(), []byte(query)), update.Write(f.Certificate, found.Certificate))
	if err == nil {
		err = update.Commit()
	}
	if err != nil {
		return boundCertificateJSON{certificateJSON: certificateJSON{Uncertified: err.Error()}}, err
	}
	return boundCertificateJSON{certificateJSON{Certificate: f.Certificate}, f.queryPath()}, nil
}
