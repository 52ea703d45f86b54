package cli

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"

	"deepmip/vnncomp/internal/verify/instance"
)

// savedResult is what check reads of the JSON that verify or optimize has printed.
type savedResult struct {
	savedPoint
	Counterexamples []savedPoint `json:"counterexamples"`
	Certificate     string       `json:"certificate"`
}

type savedPoint struct {
	Inputs  []float64 `json:"inputs"`
	Outputs []float64 `json:"outputs"`
}

func holdsJSON(file *bufio.Reader) bool {
	start, _ := file.Peek(64) // reading on reports any error
	return bytes.HasPrefix(bytes.TrimSpace(start), []byte("{"))
}

// checkSaved is the command check for a saved result. It checks the certificate that the result names, or else all of
// its counterexamples.
func (c *checkCmd) checkSaved(ctx context.Context, file *bufio.Reader) error {
	saved, err := await(ctx, func() (saved savedResult, err error) {
		err = json.NewDecoder(file).Decode(&saved)
		return saved, err
	})
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", c.evidence(), err)
	case saved.Inputs != nil:
		return c.checkWitness(ctx, saved.replay)
	case saved.Certificate == "":
		return fmt.Errorf("%s: the result has neither a counterexample nor a certificate, which verify writes with --certificate", c.evidence())
	}
	certificate, err := await(ctx, func() (*os.File, error) { return os.Open(saved.Certificate) })
	if err != nil {
		return fmt.Errorf("%s: %w", c.evidence(), err)
	}
	defer certificate.Close()
	return c.checkCertificate(ctx, bufio.NewReader(certificate))
}

// replay returns the finding on the first counterexample that is rejected, or else on the first that is not strict.
func (s savedResult) replay(in *instance.Instance) (instance.Finding, error) {
	var worst instance.Finding
	for i, point := range append([]savedPoint{s.savedPoint}, s.Counterexamples...) {
		var witness bytes.Buffer
		if err := in.WriteWitness(&witness, point.Inputs, point.Outputs); err != nil {
			return worst, fmt.Errorf("the result is of another query: %w", err)
		}
		finding, err := in.Check(&witness)
		if i > 0 && finding.Reason != "" {
			finding.Reason = fmt.Sprintf("counterexample %d: %s", i, finding.Reason)
		}
		if err != nil || finding.Grade == instance.Rejected {
			return finding, err
		}
		if i == 0 || worst.Grade == instance.Strict && finding.Grade != instance.Strict {
			worst = finding
		}
	}
	return worst, nil
}
