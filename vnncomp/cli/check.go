package cli

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"os"

	"deepmip/vnncomp/internal/verify/instance"
)

type checkCmd struct {
	Files []string `arg:"" name:"file" help:"MODEL QUERY FILE, or QUERY FILE with --network. The file is a certificate, a witness, or what verify --json has printed. A witness may be a whole result file, and may be gzipped. MODEL FOLDER checks each NAME.cert in a folder against its NAME.vnnlib."`
	networkFlags
	memoryFlag
	JSON   bool `help:"Print one JSON object."`
	Strict bool `help:"Exit with 0 only for a valid certificate, with 10 for a strict counterexample, and with 20 for one that is tolerated or too close to call."`
}

func (*checkCmd) Help() string {
	return `For a certificate, the first line printed is "valid" or "rejected", which exits with 1. The next says whether the proof is for real or for machine arithmetic, or which step fails first.

For a witness, the first line is the grade by the rules of VNN-COMP 2026: "strict", "tolerated" (a constraint on inputs is missed by up to 0.0001) or "rejected", which exits with 1. The next says which assertion fails, and by how much.

Where rounding could change the grade, or the model has more than plain layers, onnxruntime computes the outputs. Without that library, a witness whose grade is in doubt is "too close to call".

A saved JSON result stands for the certificate that it names, or for all of its counterexamples.

Examples:

	deepmip check model.onnx property.vnnlib proof.cert
	deepmip check model.onnx property.vnnlib result.txt
	deepmip check model.onnx property.vnnlib result.json --strict
	deepmip check model.onnx certificates/`
}

// Validate is called by kong.
func (c *checkCmd) Validate() error {
	if c.namesFolder() {
		return nil
	}
	return c.expectFiles(c.Files, "QUERY CERTIFICATE|WITNESS")
}

func (c *checkCmd) Run(ctx context.Context) error {
	c.limitMemory()
	if c.namesFolder() {
		return c.checkFolder(ctx)
	}
	opened, err := await(ctx, func() (*os.File, error) { return os.Open(c.evidence()) })
	if err != nil {
		return err
	}
	defer opened.Close()
	file := bufio.NewReader(opened)
	check, err := await(ctx, func() (func(context.Context, *bufio.Reader) error, error) {
		switch {
		case holdsCertificate(file):
			return c.checkCertificate, nil
		case holdsJSON(file):
			return c.checkSaved, nil
		}
		return c.checkText, nil
	})
	if err != nil {
		return err
	}
	return check(ctx, file)
}

// evidence is the path of the file to check.
func (c *checkCmd) evidence() string { return c.Files[len(c.Files)-1] }

// checkText is the command check for a witness in VNN-LIB.
func (c *checkCmd) checkText(ctx context.Context, file *bufio.Reader) error {
	return c.checkWitness(ctx, func(in *instance.Instance) (instance.Finding, error) { return in.Check(file) })
}

func (c *checkCmd) checkWitness(ctx context.Context, replay func(*instance.Instance) (instance.Finding, error)) error {
	finding, err := await(ctx, func() (instance.Finding, error) {
		in, err := c.loadFiles(ctx, c.Files[:len(c.Files)-1])
		if err != nil {
			return instance.Finding{}, err
		}
		finding, err := replay(in)
		if err != nil {
			err = fmt.Errorf("%s: %w", c.evidence(), err)
		}
		return finding, err
	})
	if err != nil {
		return err
	}
	if c.JSON {
		err = printJSON(struct {
			Grade     string     `json:"grade"`
			Reason    string     `json:"reason,omitempty"`
			Line      int        `json:"line,omitempty"`
			Miss      jsonNumber `json:"miss"`
			ByRuntime bool       `json:"onnxruntime"`
		}{finding.Grade.String(), finding.Reason, finding.Line, jsonNumber(finding.Miss), finding.ByRuntime})
	} else {
		_, err = fmt.Printf("%v\n%s\n", finding.Grade, describeFinding(finding))
	}
	if err == nil && finding.Grade == instance.Rejected {
		return errReported
	}
	return cmp.Or(err, strictFlag{c.Strict}.outcome(finding.Grade == instance.Strict, true))
}

func describeFinding(finding instance.Finding) string {
	text := cmp.Or(finding.Reason, "every assertion holds")
	if finding.ByRuntime {
		text += " (replayed in onnxruntime)"
	}
	return text
}
