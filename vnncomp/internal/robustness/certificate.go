package robustness

// A sample is proved a second time for its certificate, from the text of its query. So the certificate speaks of
// exactly what a checker will read, and the steps that have no rule still serve the verdict.

import (
	"cmp"
	"context"
	"fmt"
	"math/big"
	"path/filepath"
	"slices"
	"strings"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/verify/cases"
	"deepmip/vnnlib"
)

// Proof is a certificate with the query that it refutes, or else the reason why a proved sample has none.
type Proof struct {
	Query, Certificate []byte
	Uncertified        string
}

func (v verifier) certify(ctx context.Context, s *sample, radius *big.Rat) (Proof, error) {
	text := v.queryAt(s, radius)
	query, err := vnnlib.Parse(ctx, "image.vnnlib", string(text))
	if err != nil {
		return Proof{}, err
	}
	p, err := cases.Build(ctx, query)
	if err != nil {
		return Proof{}, err
	}
	p.Networks, p.Runtime = []*network.Network{v.model.net}, v.model.run
	opts := v.opts.Engine
	opts.Certify, opts.TimeLimit = true, v.opts.Timeout
	ctx, cancel := withTimeout(ctx, opts.TimeLimit)
	defer cancel()
	found, err := v.solve(ctx, p, opts)
	if found.Certificate == nil {
		return Proof{Uncertified: cmp.Or(found.Uncertified, fmt.Sprintf("the run that was to record it ended with %v", found.Verdict))}, err
	}
	return Proof{Query: text, Certificate: found.Certificate}, err
}

func proofPaths(dir string, row int) (query, certificate string) {
	stem := filepath.Join(dir, fmt.Sprint("image_", row))
	return stem + ".vnnlib", stem + ".cert"
}

// ClaimCertificates checks that saving certificates to dir would replace only those of an earlier run, and their
// queries. It returns the update that removes all of those, so that none passes for one of this run.
func (e *Experiment) ClaimCertificates(ctx context.Context, guard *outfile.Guard, dir string) (*outfile.Update, error) {
	earlier := &outfile.Update{}
	for _, row := range rowsIn(guard, dir) {
		query, certificate := proofPaths(dir, row)
		isOwn := isOwnQuery(query) && strings.HasPrefix(outfile.Head(certificate), engine.CertificatePrefix)
		if _, selected := slices.BinarySearch(e.selected, row); !selected && !isOwn {
			continue
		}
		for _, path := range []string{certificate, query} {
			if err := guard.ClaimOwn(ctx, "--certificates", path, func(string) bool { return isOwn }); err != nil {
				return nil, err
			}
			earlier.Remove(path)
		}
	}
	return earlier, nil
}

// Save writes the proof of a row to dir, as image_N.vnnlib and image_N.cert. It returns the path of the second.
func (p Proof) Save(dir string, row int) (string, error) {
	var update outfile.Update
	defer update.Discard()
	query, certificate := proofPaths(dir, row)
	if err := cmp.Or(update.Write(query, p.Query), update.Write(certificate, p.Certificate)); err != nil {
		return "", err
	}
	return certificate, update.Commit()
}
